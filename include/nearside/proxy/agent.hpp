// Runs Nearside's own commands in Redis for a coroutine, as one login in one database. It follows
// redirects and keeps the cache coherent, and like a client's errand it repeats no write.
#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "nearside/command/spec.hpp"
#include "nearside/net/async.hpp"
#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/pool.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::proxy {

class Proxy;

// Ends a job. what() is an error as a client would read it, starting with its code.
class JobError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

void throw_if_error(std::string_view reply);

class Agent {
 public:
  struct Command {
    std::string request;
    std::string key;                            // it goes to this key's primary,
    std::shared_ptr<upstream::Node> node = {};  // unless this is set
    command::Flags flags = 0;  // `reads`; or `writes` if clients may have read its keys
  };
  using Commands = std::vector<Command>;
  using Replies = std::vector<std::string>;

  Agent(Proxy& proxy, std::shared_ptr<upstream::Identity> identity, int database);
  Agent(const Agent&) = delete;
  Agent& operator=(const Agent&) = delete;
  ~Agent();

  Proxy& proxy() const { return proxy_; }
  upstream::Identity& identity() const { return *identity_; }
  int database() const { return database_; }
  void use_database(int database) { database_ = database; }
  void use_identity(std::shared_ptr<upstream::Identity> identity) {
    identity_ = std::move(identity);
  }
  net::Sleeper& sleeper() { return sleeper_; }

  net::Async<> await_topology();  // throws JobError, as the two below do if it fails

  // The commands may run in any order. Each gets a reply in RESP3, which is an error if it failed.
  net::Async<Replies> try_all(const Commands& commands);
  net::Async<Replies> run_all(const Commands& commands);  // throws the first error
  net::Async<std::string> run(const Command& command);

 private:
  class Sent;
  struct Round;

  net::Async<> await_turn();
  void send(const Command& command, const std::shared_ptr<Round>& round, std::size_t index);
  bool may_repeat(const Command& command, Round& round, std::size_t index);
  upstream::Node& node_for(const Command& command) const;
  void return_loans();

  Proxy& proxy_;
  std::shared_ptr<upstream::Identity> identity_;
  int database_;
  net::Sleeper sleeper_;
  std::vector<upstream::Pool::Loan> loans_;
};

}  // namespace nearside::proxy
