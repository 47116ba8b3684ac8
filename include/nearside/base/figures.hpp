// Numbers without labels. Each is a line of CACHE.STATS and a metric. The part that a number is
// about keeps it as a member, and it is listed for as long as that part lives.
#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include <boost/intrusive/list.hpp>

namespace nearside {

class Figure;
using Figures = boost::intrusive::list<Figure, boost::intrusive::constant_time_size<false>>;

class Figure : public boost::intrusive::list_base_hook<
                   boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  Figure(const Figure&) = delete;
  Figure& operator=(const Figure&) = delete;

  std::string_view name() const { return name_; }
  std::string_view help() const { return help_; }
  virtual bool is_counter() const = 0;
  virtual std::uint64_t value() const = 0;
  virtual bool is_ringing() const { return false; }
  virtual bool is_memory_use() const { return false; }

 protected:
  Figure(std::string_view name, std::string_view help) : name_(name), help_(help) {}
  ~Figure() = default;

 private:
  std::string_view name_;
  std::string_view help_;
};

// A number that only grows.
class Counter final : public Figure {
 public:
  Counter(Figures& all, std::string_view name, std::string_view help) : Figure(name, help) {
    all.push_back(*this);
  }

  void operator++() { ++count_; }
  void operator+=(std::uint64_t more) { count_ += more; }
  bool is_counter() const override { return true; }
  std::uint64_t value() const override { return count_; }

 private:
  std::uint64_t count_ = 0;
};

// A number that is worked out when somebody asks for it.
class Gauge : public Figure {
 public:
  Gauge(Figures& all, std::string_view name, std::string_view help,
        std::function<std::uint64_t()> read)
      : Figure(name, help), read_(std::move(read)) {
    all.push_back(*this);
  }

  bool is_counter() const override { return false; }
  std::uint64_t value() const override { return read_(); }

 private:
  std::function<std::uint64_t()> read_;
};

// It is 1 while something is wrong. Health is then `degraded`, and the status page shows its help.
class Alarm final : public Gauge {
 public:
  using Gauge::Gauge;
  bool is_ringing() const override { return value() != 0; }
};

// The bytes of the process's memory that one part takes. The status page lists them all.
class MemoryUse final : public Gauge {
 public:
  using Gauge::Gauge;
  bool is_memory_use() const override { return true; }
};

}  // namespace nearside
