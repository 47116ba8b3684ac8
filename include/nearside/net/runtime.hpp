// All that a loop needs of the world outside: events, sockets, names, threads, files and memory.
// The product uses Asio's (asio.hpp), and the tests also a simulated one. It is called for each
// batch of input or output, never for each request.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "nearside/net/disk.hpp"
#include "nearside/net/process_memory.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

// Accepts connections for as long as it lives.
class Listener {
 public:
  virtual ~Listener() = default;
  // With the port that the system chose, if port 0 was asked for.
  virtual const config::Address& address() const = 0;
  virtual bool is_given() const = 0;  // by a supervisor, so it outlives the process
};

// What a host name stands for.
struct Found {
  std::vector<config::Address> addresses;
  std::string error;  // if there are none
};

class Runtime {
 public:
  using Work = std::function<void()>;
  // Gets the socket, or no socket and the cause.
  using Connected = std::function<void(Socket socket, const std::string& cause)>;
  using SendDatagram = std::function<void(std::string_view datagram)>;

  // It takes its work in order. Destroying it waits for all that it has been given.
  class Thread {
   public:
    virtual ~Thread() = default;
    virtual void post(Work work) = 0;
  };

  virtual ~Runtime() = default;

  virtual void run_one() = 0;  // waits for one event, and handles it
  // Calls end_pass() after the events that have come so far.
  virtual void post_end_of_pass() = 0;
  virtual void set_alarm(Duration delay) = 0;  // calls ring(), and replaces an earlier alarm
  virtual void post(Work work) = 0;            // to the loop, from any thread
  virtual std::unique_ptr<Thread> start_thread() = 0;

  // No callback is called from inside the function that it is given to.

  // When descriptors run out, newcomers are sent `refusal` and closed. Throws if it cannot listen.
  virtual std::unique_ptr<Listener> listen(const config::Address& address, std::string refusal,
                                           std::function<void(Socket)> accepted) = 0;
  // To an IP address or a Unix socket. Dropping the result cancels it.
  virtual std::shared_ptr<void> connect(const config::Address& address, Connected done) = 0;
  virtual void look_up(const config::Address& address, std::function<void(Found)> done) = 0;
  // A datagram is dropped if it cannot go at once.
  virtual SendDatagram open_datagrams(const config::Address& address) = 0;

  virtual Disk& disk() = 0;
  virtual ProcessMemory& memory() = 0;

 protected:
  Loop& loop() const { return *loop_; }
  void end_pass() const { loop_->end_pass(); }
  void ring() const { loop_->on_alarm(); }

 private:
  friend class Loop;
  Loop* loop_ = nullptr;
};

}  // namespace nearside::net
