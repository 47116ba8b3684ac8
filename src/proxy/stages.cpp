#include "nearside/proxy/stages.hpp"

#include <bit>

namespace nearside::core {

using command::Call;
namespace flag = command::flag;

Step Next::operator()(const Call& call) const {
  return stages_->run(*client_, call, first_);
}

Step Next::then(const Call& call, ReplyHook hook) const {
  return run_then(*client_, [&] { return (*this)(call); }, std::move(hook));
}

// A later stage sees the reply first, so its place in the list is its follow-up's rank.
Step Next::then(const Call& call, FollowUp& follow_up, std::vector<std::string> keys) const {
  return then(call,
              stages_->follow_ups_.hook_for(follow_up, first_, {call.spec->name, std::move(keys)}));
}

Stages::Stages(const config::Rules& rules, FollowUps& follow_ups, Finish finish)
    : rules_(rules), follow_ups_(follow_ups), finish_(std::move(finish)) {
  reconsider();
}

void Stages::set(std::vector<Stage*> list) {
  if (list.size() >= std::numeric_limits<Mask>::digits)
    throw std::logic_error("there are more stages than a mask has bits");
  list_ = std::move(list);
  reconsider();
}

void Stages::reconsider() {
  of_hits_ = find_interested(interest::hits);
  of_reads_ = find_interested(interest::reads);
  of_writes_ = find_interested(interest::writes);
  of_deletes_ = find_interested(interest::deletes);
  of_other_ = find_interested(interest::other).in_any;
  of_jobs_ = find_interested(interest::jobs).in_any;
}

Stages::Interested Stages::find_interested(Interests interest) const {
  Interested found{{}, ~Mask{0}, 0};
  for (const config::Rule& rule : rules_.all()) {
    Mask& mask = found.by_rule.emplace_back();
    for (std::size_t i = 0; i < list_.size(); ++i) {
      if ((list_[i]->interest_in(rule) & interest) != 0) mask |= Mask{1} << i;
    }
    found.in_all &= mask;
    found.in_any |= mask;
  }
  return found;
}

Stages::Mask Stages::concerned_with(const Call& call) const {
  const bool is_read = call.has(flag::reads);
  if (!is_read && (!call.has(flag::writes | flag::annotates) || call.keys.empty()))
    return of_other_;

  const Interested& interested = is_read                           ? of_reads_
                                 : call.kind == command::Kind::del ? of_deletes_
                                                                   : of_writes_;
  Mask mask = interested.in_all;
  for (std::size_t i = 0; i < call.keys.size() && mask != interested.in_any; ++i)
    mask |= interested.by_rule[rules_.index_for(call.keys[i])];
  return call.has(flag::any_key) ? mask | of_other_ : mask;
}

Step Stages::run(Client& client, const Call& call, std::size_t first) {
  const Mask left = concerned_with(call) >> first;
  if (left == 0) return finish_(client, call);
  if (client.sequence().has(Order::bars_stages)) return Step::wait;
  const std::size_t index = first + static_cast<std::size_t>(std::countr_zero(left));
  return list_[index]->run(client, call, {*this, client, index + 1});
}

bool Stages::act_in_transaction(const Call& call) const {
  for (Mask left = concerned_with(call); left != 0; left &= left - 1) {
    if (list_[static_cast<std::size_t>(std::countr_zero(left))]->acts_in_transaction(call))
      return true;
  }
  return false;
}

bool Stages::need_whole(const Call& call) const {
  const Mask of_any_key =
      of_other_ |
      (call.has(flag::reads) ? of_reads_.in_any : of_writes_.in_any | of_deletes_.in_any);
  for (Mask left = hides_keys(call) ? of_any_key : concerned_with(call); left != 0;
       left &= left - 1) {
    if (list_[static_cast<std::size_t>(std::countr_zero(left))]->needs_whole(call)) return true;
  }
  return false;
}

net::Async<> Stages::before_job(Job& job, const Job::Commands* commands) {
  for (Mask left = of_jobs_; left != 0; left &= left - 1)
    co_await list_[static_cast<std::size_t>(std::countr_zero(left))]->before_job(job, commands);
}

}  // namespace nearside::core
