// Puts values into envelopes and takes them out, under rules with `compress` or `encrypt`. Large
// ones go to a worker.
//
// A cached reply starts as Redis gave it, and is replaced by its plain form when it is first
// opened. One whose plain form looks like an envelope is left alone, so nothing is ever opened
// twice.
#pragma once

#include "nearside/net/worker.hpp"
#include "nearside/proxy/jobs.hpp"

namespace nearside::proxy {

class Values {
 public:
  using Keys = std::vector<std::string>;

  explicit Values(Proxy& proxy);

  // Why the command would give a wrong answer, or store plain text; empty if it would not.
  std::string_view find_objection(const command::Call& call) const;

  // Gives `next` the call with its values, if it has any, as they are to be stored.
  Step with_sealed(Client& client, const command::Call& call,
                   const std::function<Step(const command::Call&)>& next);
  net::Async<std::string> seal(Agent& agent, std::string key, std::string value);

  // For a command whose reply is its key's value, or its keys' values.
  Step with_opened_reply(Client& client, Keys keys, const std::function<Step()>& run);
  void answer_opened(Reply reply, std::string_view outcome, Keys keys);

  bool is_sealed(std::string_view key, std::string_view frame) const;

  // These two throw JobError.
  net::Async<std::string> open(Agent& agent, std::string key, std::string stored);
  net::Async<std::string> open_reply(Agent& agent, std::string_view frame, const Keys& keys);

 private:
  void cache_plain(const Agent& agent, const std::string& key, std::string_view stored,
                   std::string_view plain);

  Proxy& proxy_;
  net::Worker worker_;
  Jobs jobs_;
};

}  // namespace nearside::proxy
