// A real Redis, Sentinel or Valkey in the simulated world. Its process runs only while the
// simulator waits for it: it gets some input and the time, and gives back all that follows from
// them. lockstep/ is what makes it do so.
#pragma once

#include "simulator/lockstep/notes.hpp"
#include "simulator/network.hpp"
#include "support/process.hpp"

namespace nearside::sim {

const std::string& server_version();  // what `redis-server --version` prints

class Server final : public test::Program {
 public:
  // Its name must be new. `command` starts with redis-server, and must not ask for TLS or a Unix
  // socket.
  Server(const std::string& name, test::Strings command);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server() override;

  std::string output() const override { return process_->output(); }
  bool has_exited() override { return has_exited_; }
  int wait() override;
  void signal(int number) override;
  std::size_t peak_memory() const override { return process_->peak_memory(); }

  // How long each look at its clock takes. A slow server gets through a busy script sooner.
  void set_pace(Duration pace);
  const std::string& name() const { return host_.name; }

 private:
  using Note = lockstep::Note;
  struct Connection {
    Socket socket;
    std::shared_ptr<void> call = {};  // while it connects
    std::size_t room_given = 0;
    bool has_told_end = false;
    bool has_told_error = false;
  };

  void adopt(std::int32_t id, Socket socket, const Note& note);
  void wake();
  void take_turn();
  void report(std::int32_t id, Connection& connection);
  void listen_to_it();
  void act(const Note& note, std::string_view data);
  void end();

  Host host_;
  net::Descriptor channel_;
  std::unique_ptr<test::Process> process_;
  lockstep::Turn turn_;
  std::map<std::int32_t, Connection> connections_;
  std::set<std::int32_t> changed_;
  std::vector<std::pair<std::int32_t, Note>> news_;  // of sockets that it may close before it hears
  std::int32_t last_id_ = -1;
  Time deadline_ = long_ago;
  bool takes_input_ = false;
  bool is_frozen_ = false;
  bool has_exited_ = false;
  Alarm next_turn_{[this] { take_turn(); }};
};

}  // namespace nearside::sim
