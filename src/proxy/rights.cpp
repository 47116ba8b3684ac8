#include "nearside/proxy/rights.hpp"

#include "nearside/base/text.hpp"
#include "nearside/forward/large_replies.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;

constexpr Duration verdict_life = 850ms;
// After this, a silent Redis is taken to be down.
constexpr Duration longest_wait = 500ms;
// With no verdict to fall back on, it waits long enough for a forgotten lane to be replaced.
constexpr Duration longest_first_wait = 2s;
constexpr std::size_t most_verdicts = 4096;
constexpr std::size_t longest_remembered_key = 256;

struct OnTrust {};

std::string question_about(const Right& right) {
  if (right.kind == Right::Kind::get) return resp::command({"GET", right.key});
  if (right.kind == Right::Kind::set)
    return resp::command({"SET", right.key, "", "NX", "XX", "EX", "0"});
  return resp::command({"SWAPDB", "none", "none"});
}

}  // namespace

struct Rights::Verdict {
  Time asked = long_ago;  // long_ago if Redis has never given one
  std::string refusal;    // its error; empty if it allows it
  bool is_being_asked = false;
  Time failed = long_ago;
  upstream::Failure failure;
  net::WaitList waiting;
};

// It lasts while one command waits for its verdicts.
struct Rights::Inquiry {
  Time began = never;
  std::vector<std::shared_ptr<Verdict>> verdicts;
};

class Rights::Question final : public upstream::Request {
 public:
  Question(net::Loop& loop, std::shared_ptr<Verdict> verdict, std::shared_ptr<Verdict> on_any_key)
      : loop_(loop), verdict_(std::move(verdict)), on_any_key_(std::move(on_any_key)) {
    verdict_->is_being_asked = true;
  }

  std::unique_ptr<upstream::Pieces> on_large_reply(const upstream::LargeFrame& /*frame*/) override {
    return std::make_unique<Relay>();
  }

  bool on_reply(std::string_view frame) override {
    const bool is_refusal = frame.starts_with("-NOPERM") || frame.starts_with("-NOAUTH");
    for (Verdict* verdict : {verdict_.get(), on_any_key_.get()}) {
      verdict->asked = sent;
      verdict->refusal = is_refusal ? resp::text_of(frame) : "";
    }
    finish();
    return true;
  }

  void on_failure(const upstream::Failure& failure) override {
    verdict_->failed = read_clock();
    verdict_->failure = failure;
    if (failure.kind == upstream::Failure::Kind::refused) verdict_->asked = long_ago;
    finish();
  }

 private:
  void finish() {
    verdict_->is_being_asked = false;
    loop_.wake(verdict_->waiting);
  }

  net::Loop& loop_;
  std::shared_ptr<Verdict> verdict_;
  std::shared_ptr<Verdict> on_any_key_;
};

Rights::Rights(Router& router, upstream::Identities& identities)
    : router_(router),
      identities_(identities),
      topology_(router.forwarder().topology()),
      trust_timer_(topology_.environment().loop, [this] { review_trust(); }) {}

bool Rights::is_on_trust(Client& client) {
  return client.attempt().find<OnTrust>() != nullptr;
}

std::optional<Step> Rights::check(Client& client, const command::Call& call,
                                  std::span<const Right> needed) {
  const upstream::Identity& identity = *client.session().identity();
  const bool is_operator = !router_.settings().password.empty() || identity.is_configured();
  if (needed.empty() || (needed[0] == admin_right && is_operator)) return std::nullopt;
  if (identity.is_locked_out())
    return router_.refuse(client, call, "NOAUTH Authentication required.");

  auto& inquiry = client.attempt().get<Inquiry>();
  inquiry.began = std::min(inquiry.began, client.now());
  inquiry.verdicts.resize(needed.size());
  bool must_wait = false;
  for (std::size_t i = 0; i < needed.size(); ++i) {
    Answer answer = judge(client, inquiry, needed[i], i);
    const Verdict* verdict = inquiry.verdicts[i].get();
    if (verdict != nullptr && verdict->failed > inquiry.began &&
        verdict->failure.kind == upstream::Failure::Kind::refused)
      return client.is_idle() ? fail_now(client, verdict->failure, false) : Step::wait;
    if (answer == Answer::unknown) answer = judge_unasked(client, needed[i]);
    // The user of upstream.url is asked only to learn that it still exists.
    const auto& url_login = router_.settings().upstream.url.credentials;
    const bool is_exempt = needed[i] == admin_right && url_login && !identity.is_anonymous() &&
                           identity.user() == url_login->user.value_or("default");
    if (answer == Answer::refused && !is_exempt) return refuse(client, call, needed[i], verdict);
    must_wait = must_wait || answer == Answer::wait;
  }
  if (must_wait) {
    const bool is_early = client.now() < inquiry.began + longest_wait;
    client.wake_at(inquiry.began + (is_early ? longest_wait : longest_first_wait));
    return Step::wait;
  }
  inquiry = {};  // a command that goes on to wait for something else is checked anew
  return std::nullopt;
}

Rights::Answer Rights::judge(Client& client, Inquiry& inquiry, const Right& right,
                             std::size_t index) {
  upstream::Identity& identity = *client.session().identity();
  const bool may_wait = client.now() < inquiry.began + longest_wait;

  upstream::Lane* lane = nullptr;
  if (topology_.is_ready()) {
    lane = &identity.lane(topology_.primary(topology_.slot_for(right.key)),
                          client.session().database());
    if (const Answer answer = judge_by_lane(client, *lane, right, may_wait);
        answer != Answer::unknown)
      return answer;
  } else if (may_wait && !topology_.is_unreachable()) {
    topology_.wait(client.task());
    return Answer::wait;
  }

  std::shared_ptr<Verdict>& verdict = inquiry.verdicts[index];
  if (!verdict) verdict = verdict_on(identity, right);
  const bool is_known = verdict->asked != long_ago;
  const bool is_current =
      verdict->asked > std::max(inquiry.began - verdict_life, identity.access_doubted());
  const bool can_ask = lane != nullptr && lane->node().is_available() &&
                       (verdict->failed < inquiry.began || verdict->failure.was_open);
  if (!is_current && can_ask &&
      (may_wait || (!is_known && client.now() < inquiry.began + longest_first_wait))) {
    if (!verdict->is_being_asked && lane->connection().prove()) {
      lane->connection().wait_for_progress(client.task());
      return Answer::wait;
    }
    if (!verdict->is_being_asked) ask(identity, *lane, right, verdict);
    verdict->waiting.add(client.task());
    return Answer::wait;
  }
  return !is_known ? Answer::unknown : verdict->refusal.empty() ? Answer::allowed : Answer::refused;
}

// A lane that may ask for its user's rights does so anyway, and that covers all keys at once.
Rights::Answer Rights::judge_by_lane(Client& client, upstream::Lane& lane, const Right& right,
                                     bool may_wait) const {
  upstream::Connection& connection = lane.connection();
  const bool allows = right.kind == Right::Kind::swap_databases ? lane.is_unrestricted()
                                                                : lane.may_do_all_to(right.key);
  if (may_wait && lane.node().is_available() && !lane.node().is_failing()) {
    connection.connect();
    const bool is_opening = !connection.is_open() && connection.failed() < client.arrival();
    if (is_opening || (allows && lane.recheck_access(client.now() - verdict_life))) {
      connection.wait_for_progress(client.task());
      return Answer::wait;
    }
  }
  return allows && !lane.was_refused() ? Answer::allowed : Answer::unknown;
}

// Redis cannot be asked, and has never said.
Rights::Answer Rights::judge_unasked(Client& client, const Right& right) {
  const upstream::Identity& identity = *client.session().identity();
  if (right.kind == Right::Kind::swap_databases || identity.was_known_to_own(right.key))
    return Answer::allowed;
  const auto on_any_key = verdicts_.find({identity.user_hash(), right.kind, std::nullopt});
  if (right != admin_right && on_any_key != verdicts_.end() &&
      on_any_key->second->asked != long_ago)
    return on_any_key->second->refusal.empty() ? Answer::allowed : Answer::refused;
  if (!identity.is_anonymous() || identity.is_unrestricted() ||
      (!identity.was_accepted() && identities_.has_logins()))
    return Answer::refused;
  client.attempt().get<OnTrust>();
  trusted_ = read_clock();
  trust_timer_.start(0s);
  return Answer::allowed;
}

std::shared_ptr<Rights::Verdict> Rights::verdict_on(const upstream::Identity& identity,
                                                    const Right& right) {
  if (right.key.size() > longest_remembered_key) return std::make_shared<Verdict>();
  if (verdicts_.size() >= most_verdicts + 4 * upstream::Identities::limit) {
    std::erase_if(verdicts_, [](const auto& item) {
      const std::optional<std::string>& key = std::get<2>(item.first);
      return key && *key != admin_right.key;
    });
  }
  auto& verdict = verdicts_[{identity.user_hash(), right.kind, std::string(right.key)}];
  if (!verdict) verdict = std::make_shared<Verdict>();
  return verdict;
}

void Rights::ask(upstream::Identity& identity, upstream::Lane& main, const Right& right,
                 const std::shared_ptr<Verdict>& verdict) {
  std::shared_ptr<Verdict> on_any_key = verdict;
  if (right != admin_right) {
    auto& latest = verdicts_[{identity.user_hash(), right.kind, std::nullopt}];
    if (!latest) latest = std::make_shared<Verdict>();
    on_any_key = latest;
  }
  auto question =
      std::make_unique<Question>(topology_.environment().loop, verdict, std::move(on_any_key));
  const bool reads = right.kind == Right::Kind::get;
  question->may_pause = !reads;
  const int database = main.connection().login().database;
  upstream::Lane& lane =
      identity.lane(main.node(), database, identity.use_for(main.node(), database, reads));
  if (reads) lane.spare_now();
  lane.connection().send(std::move(question)).append(question_about(right));
}

Step Rights::refuse(Client& client, const command::Call& call, const Right& right,
                    const Verdict* verdict) {
  const std::string_view refusal = verdict != nullptr ? std::string_view(verdict->refusal) : "";
  if (right.kind == Right::Kind::swap_databases || refusal.starts_with("NOAUTH"))
    return router_.refuse(client, call, refusal);
  return router_.refuse(
      client, call,
      fmt::format("NOPERM nearside: '{}' needs the right to {} the key '{}', {} user '{}'",
                  call.spec->name, right.kind == Right::Kind::get ? "GET" : "SET",
                  printable(right.key.substr(0, 128)),
                  refusal.empty() ? "and Redis cannot be asked about" : "which Redis refuses to",
                  printable(client.session().identity()->user())));
}

// It goes on until Redis has said what a client without a login may do.
void Rights::review_trust() {
  upstream::Identity& anonymous = *identities_.initial();
  const std::shared_ptr<Verdict> verdict = verdict_on(anonymous, admin_right);
  const bool is_judged = verdict->asked > trusted_;
  if (anonymous.is_locked_out() || (is_judged && !verdict->refusal.empty())) {
    if (anonymous.is_locked_out()) anonymous.drop_local_values();
    if (on_trust_refused) on_trust_refused();
    return;
  }
  if (is_judged) return;
  if (topology_.is_ready()) {
    upstream::Lane& lane =
        anonymous.lane(topology_.home(), router_.settings().upstream.url.database);
    if (lane.connection().is_open() && lane.may_do_all_to(admin_right.key)) return;
    if (lane.connection().is_open() && !verdict->is_being_asked)
      ask(anonymous, lane, admin_right, verdict);
  }
  trust_timer_.start(50ms);
}

}  // namespace nearside::core
