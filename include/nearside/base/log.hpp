// The log, on standard error. Pass outside text through printable(), and never a secret or a value.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string_view>

namespace nearside::log {

enum class Level : std::uint8_t { debug, info, warning, error, off };
enum class Format : std::uint8_t { text, json };

// Its settings, and the lines that it has seen lately. The functions below use the machine's.
class Log {
 public:
  struct State;

  explicit Log(std::function<void(std::string_view line)> write);
  ~Log();

  State& state() { return *state_; }

 private:
  std::unique_ptr<State> state_;
};

void configure(Level level, Format format);

void debug(std::string_view message);
void info(std::string_view message);

// Of those that differ only in their numbers, ten are written in ten seconds.
void warning(std::string_view message);
void error(std::string_view message);

// Says how many were left out, where those ten seconds are over.
void report_repeats();

}  // namespace nearside::log
