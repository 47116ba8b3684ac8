// Runs Nearside's own commands in Redis for a coroutine, as one login in one database. It follows
// redirects and keeps the cache coherent, and like a client's command it repeats no write.
#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "nearside/command/spec.hpp"
#include "nearside/net/async.hpp"
#include "nearside/reads/reads.hpp"
#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/pool.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

class JobGate;

// What all jobs share.
struct JobTools {
  net::Loop& loop;
  const config::Settings& settings;
  upstream::Topology& topology;
  Forwarder& forwarder;
  Reads& reads;
  JobGate& gate;
};

// Ends a job. what() is an error as a client would read it, starting with its code.
class JobError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

void throw_if_error(std::string_view reply);

// Whether the text of an error says that Redis cannot serve anything just now.
bool is_outage(std::string_view error);

class Job {
 public:
  struct Command {
    std::string request;
    std::string key;                            // it goes to this key's primary,
    std::shared_ptr<upstream::Node> node = {};  // unless this is set
    command::Flags flags = 0;              // `reads`; or `writes` if clients may have read its keys
    bool fills = false;                    // a fetch of its key for the cache follows it
    std::shared_ptr<KeyWatch> watch = {};  // for a read, which is then tracked
  };
  using Commands = std::vector<Command>;
  using Replies = std::vector<std::string>;

  Job(const JobTools& tools, std::shared_ptr<upstream::Identity> identity, int database);
  Job(const Job&) = delete;
  Job& operator=(const Job&) = delete;
  ~Job();

  net::Loop& loop() const { return tools_.loop; }
  const config::Settings& settings() const { return tools_.settings; }
  upstream::Topology& topology() const { return tools_.topology; }
  Coherence& coherence() const { return tools_.forwarder.coherence(); }
  upstream::Identity& identity() const { return *identity_; }
  const std::shared_ptr<upstream::Identity>& shared_identity() const { return identity_; }
  int database() const { return database_; }
  void use_database(int database) { database_ = database; }
  // For a job that sends its writes again: one that was given up must not arrive behind later ones.
  void make_perishable() { is_perishable_ = true; }
  void use_identity(std::shared_ptr<upstream::Identity> identity) {
    identity_ = std::move(identity);
  }
  net::Sleeper& sleeper() { return sleeper_; }

  net::Async<> await_topology();  // throws JobError, as the two below do if it fails

  // Call it before work that finds its keys in Redis, such as a purge by tag.
  net::Async<> await_any_key();

  // Claims room for a reply of this size that is held whole. Throws JobError if there is none.
  net::Async<> await_memory(memory::Claim& claim, std::size_t bytes);

  // These three need the topology to be ready.
  upstream::Lane& lane_for(std::string_view key) const;
  bool has_cached(std::string_view key) const;  // for GET
  void fill(std::string_view key) const;        // unless it is there, or on its way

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
  void start_fill(std::string_view key) const;
  upstream::Connection* borrow(upstream::Node& node);  // null if the pool is exhausted
  void return_loans();

  const JobTools& tools_;
  std::shared_ptr<upstream::Identity> identity_;
  int database_;
  bool is_perishable_ = false;
  net::Sleeper sleeper_;
  std::vector<upstream::Pool::Loan> loans_;
};

// Every job's commands pass it before they are sent. It may wait, or throw JobError.
class JobGate {
 public:
  // `commands` is null when the job is about to act on keys that it cannot name yet.
  virtual net::Async<> before_job(Job& job, const Job::Commands* commands) = 0;

 protected:
  ~JobGate() = default;
};

}  // namespace nearside::core
