#include "nearside/connection/witness.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

// A connection that has stood idle could have died just as the one in question has.
constexpr Duration kept_after_answer = std::chrono::milliseconds(100);

bool is_listed_as_blocked(std::string_view line) {
  const std::size_t at = line.find(" flags=");
  if (at == std::string_view::npos) return false;
  line.remove_prefix(at + 7);
  return line.substr(0, line.find(' ')).find('b') != std::string_view::npos;
}

}  // namespace

Witness::Witness(Node& node)
    : node_(node), closer_(node.loop(), [this] {
        if (connection_->is_idle()) connection_.reset();
      }) {}

std::shared_ptr<const Opinion> Witness::ask_about(const Connection& silent) {
  if (!connection_) {
    const Login& its = silent.login();
    connection_ = std::make_unique<Connection>(
        node_,
        Login{.credentials = its.credentials, .configured = its.configured, .is_optional = true});
  }
  const auto opinion = std::make_shared<Opinion>();
  const bool may_pause = silent.is_open() && silent.oldest_request()->may_pause;
  const auto done = [this, opinion, may_pause](const Query::Replies& replies, Time /*sent*/) {
    *opinion = {judge(replies, may_pause), read_clock()};
    closer_.start(kept_after_answer);
  };
  const std::string id = std::to_string(silent.facts().connection_id);
  connection_->send(std::make_unique<Query>(1, done))
      .append(may_pause ? resp::command({"CLIENT", "LIST", "ID", id}) : std::string(resp::ping));
  return opinion;
}

Opinion::Verdict Witness::judge(const Query::Replies& replies, bool may_pause) const {
  using enum Opinion::Verdict;
  if (replies.empty() && !connection_->was_reached()) return dead;
  if (replies.empty() && connection_->has_timed_out()) return none;

  const std::string_view reply = replies.empty() ? connection_->last_failure().reply : replies[0];
  if (is_transient(reply)) return slow;
  if (!may_pause) return dead;
  return resp::is_error(reply) || is_listed_as_blocked(resp::text_of(reply)) ? slow : dead;
}

}  // namespace nearside::upstream
