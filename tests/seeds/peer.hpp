// A blocking RESP connection in the simulated world.
#pragma once

#include "nearside/resp/reply_scanner.hpp"
#include "seeds/plan.hpp"
#include "simulator/line.hpp"
#include "support/encoding.hpp"

namespace nearside::seeds {

// What read() gives in place of a frame.
inline constexpr std::string_view closed = "(closed)";
inline constexpr std::string_view timed_out = "(no reply)";
inline constexpr std::string_view not_resp = "(not RESP)";
inline constexpr std::string_view ok = "+OK\r\n";

using test::bulk;
using test::encode;

bool has_text(std::string_view text, std::string_view part);

class Peer {
 public:
  Peer() = default;  // it is closed
  Peer(const std::string& host, const config::Address& address)
      : line_(sim::Line::dial(host, address)) {}

  bool is_open() const { return line_ != nullptr; }
  void close() { *this = {}; }

  void write(std::string_view bytes, Time deadline);
  // It closes the connection when that has ended. With a `step`, it takes only so many bytes at a
  // time, and pauses in between.
  std::string read(Time deadline, std::size_t step = SIZE_MAX, Duration pause = {});
  // It closes the connection if no reply comes in time.
  std::string call(const Strings& command, Duration patience = std::chrono::seconds(30));

 private:
  std::unique_ptr<sim::Line> line_;
  std::string input_;
  std::size_t taken_ = 0;
};

}  // namespace nearside::seeds
