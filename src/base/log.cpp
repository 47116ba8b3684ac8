#include "nearside/base/log.hpp"

#include <array>
#include <atomic>
#include <map>
#include <mutex>

#include <spdlog/logger.h>
#include <spdlog/sinks/base_sink.h>

#include "nearside/base/ambient.hpp"
#include "nearside/base/text.hpp"

namespace nearside::log {
namespace {

using spdlog::level::level_enum;

constexpr Duration window = std::chrono::seconds(10);
constexpr std::size_t lines_per_window = 10;
constexpr std::size_t most_kinds = 100;  // any others count as one

// It stamps each line with the machine's time.
class Sink final : public spdlog::sinks::base_sink<std::mutex> {
 public:
  explicit Sink(std::function<void(std::string_view)> write) : write_(std::move(write)) {}

 private:
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::details::log_msg stamped = message;
    stamped.time = spdlog::log_clock::time_point(unix_time());
    spdlog::memory_buf_t line;
    formatter_->format(stamped, line);
    write_({line.data(), line.size()});
  }
  void flush_() override {}

  std::function<void(std::string_view)> write_;
};

}  // namespace

struct Log::State {
  explicit State(std::function<void(std::string_view)> write)
      : logger_("nearside", std::make_shared<Sink>(std::move(write))) {
    configure(level_enum::info, Format::text);
  }

  void configure(level_enum level, Format format) {
    format_ = format;
    logger_.set_level(level);
    logger_.set_pattern(format == Format::json
                            ? R"({"time":"%Y-%m-%dT%H:%M:%S.%eZ","level":"%l","message":%v})"
                            : "%Y-%m-%dT%H:%M:%S.%eZ %l %v",
                        spdlog::pattern_time_type::utc);
  }

  void write(level_enum level, std::string_view message) {
    if (!logger_.should_log(level)) return;
    const std::string text = format_ == Format::json ? json_string(message) : std::string(message);
    logger_.log(level, spdlog::string_view_t(text));
  }

  void write_unless_repeated(level_enum level, std::string_view message) {
    report_repeats();
    std::string kind(message);
    std::erase_if(kind, is_digit);
    const std::scoped_lock lock(mutex_);
    if (recent_.size() >= most_kinds && !recent_.contains(kind)) kind.clear();
    Repeats& repeats = recent_[kind];
    if (++repeats.count <= lines_per_window) write(level, message);
    repeats.level = level;
    repeats.latest = message;
  }

  void report_repeats() {
    const std::scoped_lock lock(mutex_);
    const Time now = read_clock();
    std::erase_if(recent_, [&](const auto& item) {
      const Repeats& repeats = item.second;
      if (now - repeats.first < window) return false;
      if (repeats.count > lines_per_window) {
        write(repeats.level, fmt::format("left out {} lines such as: {}",
                                         repeats.count - lines_per_window, repeats.latest));
      }
      return true;
    });
  }

 private:
  struct Repeats {
    Time first = read_clock();
    std::size_t count = 0;
    level_enum level = level_enum::warn;
    std::string latest;
  };

  spdlog::logger logger_;
  std::atomic<Format> format_ = Format::text;
  std::mutex mutex_;
  std::map<std::string, Repeats> recent_;
};

Log::Log(std::function<void(std::string_view)> write)
    : state_(std::make_unique<State>(std::move(write))) {}

Log::~Log() = default;

namespace {

Log::State& the_log() {
  return ambient.machine->log().state();
}

}  // namespace

void configure(Level level, Format format) {
  static constexpr std::array levels{level_enum::debug, level_enum::info, level_enum::warn,
                                     level_enum::err, level_enum::off};
  the_log().configure(levels.at(static_cast<std::size_t>(level)), format);
}

void debug(std::string_view message) {
  the_log().write(level_enum::debug, message);
}

void info(std::string_view message) {
  the_log().write(level_enum::info, message);
}

void warning(std::string_view message) {
  the_log().write_unless_repeated(level_enum::warn, message);
}

void error(std::string_view message) {
  the_log().write_unless_repeated(level_enum::err, message);
}

void report_repeats() {
  the_log().report_repeats();
}

}  // namespace nearside::log
