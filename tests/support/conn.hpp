// A blocking client that deals in exact bytes. It has hiredis check each RESP2 reply too.
#pragma once

#include <string>

#include "nearside/resp/reply_scanner.hpp"
#include "support/encoding.hpp"
#include "support/wire.hpp"

namespace nearside::test {

inline const std::string ok = "+OK\r\n";
inline const std::string pong = "+PONG\r\n";
inline const std::string queued = "+QUEUED\r\n";
inline const std::string nil = "$-1\r\n";
inline const std::string closed = "(closed)";

Strings words(const std::string& line);  // with the quoting of redis-cli
std::string repeat(const std::string& text, std::size_t times);

class Conn {
 public:
  explicit Conn(std::unique_ptr<Wire> wire);
  explicit Conn(const config::Address& address) : Conn(Wire::to(address)) {}
  explicit Conn(net::Descriptor socket) : Conn(Wire::over(std::move(socket))) {}

  // Sends a command and gives its reply.
  std::string operator()(const std::string& line) { return call(words(line)); }
  std::string call(const Strings& command);
  long long number(const std::string& line);
  std::string text(const std::string& line);

  void send(const Strings& lines);  // in one write
  bool write(const std::string& bytes);
  Strings pipeline(const Strings& lines);

  std::string read();  // one frame, or `closed`; throws after 30 seconds
  Strings read(std::size_t frames);
  std::string read_to_end();
  bool has_input() { return taken_ < input_.size() || wire_->has_input(); }
  // It waits for some.
  std::string peek() {
    receive();
    return input_.substr(taken_);
  }

  void half_close() { wire_->half_close(); }
  void close() { wire_.reset(); }

 private:
  bool receive();

  std::unique_ptr<Wire> wire_;
  std::string input_;
  std::size_t taken_ = 0;
  bool may_be_resp3_ = false;
};

// The number after "name:" or "name=" in text such as INFO's; 0 if it is not there.
long long field(const std::string& text, const std::string& name);

}  // namespace nearside::test
