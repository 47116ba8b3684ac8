// Decides whether a client may do what Nearside does without Redis, or before Redis has seen it.
//
// Redis is the judge. It checks a user's rights before a command's arguments, so a command with
// faulty arguments asks for a right and does nothing. A verdict holds for less than a second, or
// for as long as Redis cannot be asked.
#pragma once

#include <map>

#include "nearside/routing/router.hpp"

namespace nearside::core {

struct Right {
  enum class Kind : std::uint8_t { get, set, swap_databases };

  bool operator==(const Right&) const = default;

  Kind kind;
  std::string_view key = {};
};

// For a command that changes the process, or shows its settings.
inline constexpr Right admin_right{Right::Kind::set, "nearside:admin"};

class Rights {
 public:
  Rights(Router& router, upstream::Identities& identities);

  // Nothing means "go ahead". Otherwise the client must wait, or has been refused.
  std::optional<Step> check(Client& client, const command::Call& call,
                            std::span<const Right> needed);

  // Whether the client's current command was let through only because Redis could not be asked. If
  // Redis then turns out to refuse such a client, the function is called.
  static bool is_on_trust(Client& client);
  std::function<void()> on_trust_refused;

 private:
  enum class Answer : std::uint8_t { allowed, refused, unknown, wait };
  struct Verdict;
  struct Inquiry;
  class Question;

  Answer judge(Client& client, Inquiry& inquiry, const Right& right, std::size_t index);
  Answer judge_by_lane(Client& client, upstream::Lane& lane, const Right& right,
                       bool may_wait) const;
  Answer judge_unasked(Client& client, const Right& right);
  std::shared_ptr<Verdict> verdict_on(const upstream::Identity& identity, const Right& right);
  void ask(upstream::Identity& identity, upstream::Lane& main, const Right& right,
           const std::shared_ptr<Verdict>& verdict);
  Step refuse(Client& client, const command::Call& call, const Right& right,
              const Verdict* verdict);
  void review_trust();

  Router& router_;
  upstream::Identities& identities_;
  upstream::Topology& topology_;
  // By the user's hash, the kind of right and its key. Under no key is the latest on any key.
  std::map<std::tuple<std::uint64_t, Right::Kind, std::optional<std::string>>,
           std::shared_ptr<Verdict>>
      verdicts_;
  Time trusted_ = long_ago;
  net::Timer trust_timer_;
};

}  // namespace nearside::core
