#include "kept_writes.hpp"

#include "nearside/base/text.hpp"
#include "nearside/coherence/lookup.hpp"
#include "nearside/coherence/pending_fill.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Call;

enum class Effect : std::uint8_t { other, sets_value, sets_ttl, gets_and_sets_ttl };

// Only writes whose reply tells whether they changed the key.
Effect effect_of(const Call& call) {
  const std::string_view name = call.spec->name;
  if (call.has(command::flag::hands_off) || call.keys.size() != 1) return Effect::other;
  if (name == "setex" || name == "psetex") return Effect::sets_value;
  if (name == "set") {
    const bool gets = std::ranges::any_of(call.args.subspan(3),
                                          [](std::string_view arg) { return is_word(arg, "get"); });
    return gets ? Effect::other : Effect::sets_value;
  }
  if (name == "getex") return call.args.size() == 4 ? Effect::gets_and_sets_ttl : Effect::other;
  const bool sets_ttl = name == "expire" || name == "pexpire" || name == "expireat" ||
                        name == "pexpireat" || name == "persist";
  return sets_ttl ? Effect::sets_ttl : Effect::other;
}

}  // namespace

struct KeptWrites::Keeper {
  Keeper(Changes& changes, cache::Scope scope, std::string_view its_key, std::string its_value,
         Time its_read)
      : key(its_key),
        value(std::move(its_value)),
        read(its_read),
        fill(changes.coherence(), scope),
        watch(changes.key_watches(), key, [this] { on_announced(); }) {
    fill.add_key(key, cache::Origin::written);
    watch.arm(scope);
  }

  // A watch fires once. So if another's change came first, there is no TTL yet, and nothing is
  // kept.
  void on_announced() {
    if (ttl.empty()) return;
    fill.on_ttl(ttl);
    if (!fill.is_absent(0)) fill.store(0, {id_of_get(), {}, value, sent, read});
  }

  std::string key;
  std::string value;  // as GET would reply
  Charge charge{value.size()};
  std::string ttl;  // PTTL's reply, once the write is known to have changed the key
  Time read;        // when Redis was last asked for the value, from which max_age still counts
  Time sent = never;
  PendingFill fill;
  KeyWatch watch;
};

class KeptWrites::Write final : public upstream::Request {
 public:
  Write(KeptWrites& all, ForwardedCommand forwarded, upstream::Lane& lane, Effect effect,
        std::string value, Time read)
      : all_(all),
        forwarded_(std::move(forwarded)),
        lane_(lane),
        effect_(effect),
        value_(std::move(value)),
        read_(read),
        discards_(!lane.wrapping().has_worked) {
    may_pause = true;
    expected_bytes = forwarded_.guess.bytes;
    owner = forwarded_.reply.client().id();
  }

  static void start(std::unique_ptr<Write> write, std::string_view key) {
    Write& self = *write;
    self.keeper_ = std::make_shared<Keeper>(self.all_.forwarder_.changes(), self.lane_.scope(), key,
                                            std::move(self.value_), self.read_);
    self.lane_.track_next_read();
    self.lane_.connection().send(std::move(write)).append("*1\r\n$5\r\nMULTI\r\n");
    Buffer& out = self.forwarded_.write_to(self.lane_.connection());
    out.append("*2\r\n$4\r\nPTTL\r\n");
    resp::write_bulk(out, key);
    out.append("*1\r\n$4\r\nEXEC\r\n");
    // On a server whose EXEC is disabled, the lane would otherwise stay in the transaction.
    if (self.discards_) out.append("*1\r\n$7\r\nDISCARD\r\n");
  }

  // If Redis does not queue the write, its reply to that is the client's: an error, or the result
  // of running it at once because MULTI was refused.
  bool on_reply(std::string_view frame) override {
    if (++replies_ == 2 && frame != resp::queued) unqueued_ = frame;
    if (replies_ == 4) on_exec(frame);
    return replies_ == (discards_ ? 5 : 4);
  }

  resp::Types reply_types() const override {
    using namespace resp::type;
    return replies_ == 0 ? status : replies_ == 3 ? list : any;
  }

  void on_failure(const upstream::Failure& failure) override {
    if (replies_ < 4) forwarded_.recover(failure, lane_.node());
  }

 private:
  void on_exec(std::string_view frame) {
    const auto results = resp::elements_of(frame);
    constexpr std::string_view discarded = "-EXECABORT Transaction discarded because of: ";
    if (unqueued_.empty() && results.size() == 2) {
      lane_.wrapping().has_worked = true;
      expect_announcement(results[0], results[1]);
      answer(results[0]);
    } else if (!unqueued_.empty() && !unqueued_.starts_with("-OOM")) {
      answer(unqueued_);
    } else if (!unqueued_.empty()) {
      on_wrapping_refused(unqueued_);  // out of memory, Redis 7.0 queues not even an EXPIRE
    } else {
      on_wrapping_refused(frame.starts_with(discarded)
                              ? '-' + std::string(frame.substr(discarded.size()))
                              : std::string(frame));
    }
  }

  // The write did not run, and might have on its own. The reads behind it go again with it.
  void on_wrapping_refused(std::string_view error) {
    if (forwarded_.follow(error, lane_.node())) return;
    lane_.wrapping() = {.paused_until = read_clock() + std::chrono::minutes(10)};
    forwarded_.reply.client().sequence().start_over();
    forwarded_.retry({});
  }

  void expect_announcement(std::string_view reply, std::string_view ttl) {
    const bool has_changed = effect_ == Effect::sets_value ? reply == resp::ok
                             : effect_ == Effect::sets_ttl ? reply == ":1\r\n"
                                                           : reply.starts_with('$');
    if (!has_changed || !lane_.caches() || !lane_.tracked_last_read()) return;
    if (effect_ == Effect::gets_and_sets_ttl) keeper_->value = reply;
    keeper_->ttl = ttl;
    keeper_->sent = sent;
    all_.answered_.push_back(keeper_);
    lane_.node().loop().defer(all_.reaper_);
  }

  void answer(std::string_view frame) {
    if (forwarded_.follow(frame, lane_.node())) return;
    forwarded_.effects.on_reply(frame, lane_.node(), lane_.scope());
    forwarded_.answer(frame);
  }

  KeptWrites& all_;
  ForwardedCommand forwarded_;
  upstream::Lane& lane_;
  Effect effect_;
  std::string value_;
  Time read_;
  bool discards_;
  std::shared_ptr<Keeper> keeper_;
  int replies_ = 0;
  std::string unqueued_;
};

KeptWrites::KeptWrites(Forwarder& forwarder)
    : forwarder_(forwarder), reaper_([this] { answered_.clear(); }) {}

bool KeptWrites::is_worth_keeping(Client& client, const ChosenLane& chosen, const Call& call) {
  upstream::Lane& lane = chosen.lane;
  cache::Store& store = forwarder_.coherence().store();
  const cache::Entry* entry =
      call.keys.size() == 1
          ? store.find({lane.scope(), id_of_get(), call.keys[0], {}}, client.now())
          : nullptr;
  // One that was kept across the last write, and has not been read since, is no longer being read.
  if (entry == nullptr || (entry->hits == 0 && entry->origin() == cache::Origin::written))
    return false;

  const Effect effect = effect_of(call);
  const upstream::ServerFacts& facts = lane.connection().facts();
  Lookup lookup(forwarder_.coherence(), forwarder_.topology(), client.now(), client.arrival());
  return effect != Effect::other && (effect == Effect::sets_value || !entry->is_nil) &&
         facts.version >= 700 && !facts.is_dragonfly && lane.caches() &&
         forwarder_.coherence().rule_of(*entry).needs_tracking() &&
         call.bytes.size() <= forwarder_.settings().cache.max_entry_size &&
         lookup.find(lane, chosen.target.slot, entry->key()) != nullptr &&
         client.now() >= lane.wrapping().paused_until &&
         client.session().identity()->is_allowed("exec", lane, client.now()) &&
         store.admission().admit_written();
}

bool KeptWrites::send_wrapped(Client& client, const ChosenLane& chosen, const Call& call) {
  if (!client.is_idle() || !client.lookahead().empty()) return false;
  upstream::Lane& lane = chosen.lane;
  const cache::Entry* entry = forwarder_.coherence().store().find(
      {lane.scope(), id_of_get(), call.keys[0], {}}, client.now());
  const Effect effect = effect_of(call);
  Buffer value;
  if (effect == Effect::sets_value)
    resp::write_bulk(value, call.args[call.kind == command::Kind::set ? 2 : 3]);
  if (effect == Effect::sets_ttl) value.append(entry->value());
  const Time read = entry->filled;
  ForwardedCommand forwarded(forwarder_, Reply(client, Order::bars_writes), call, chosen.target);
  Write::start(std::make_unique<Write>(*this, std::move(forwarded), lane, effect,
                                       std::string(value.view()), read),
               call.keys[0]);
  return true;
}

}  // namespace nearside::core
