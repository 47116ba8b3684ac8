// A request together with what the command table, and its own arguments, say about it.
#pragma once

#include <optional>

#include "nearside/base/clock.hpp"
#include "nearside/command/spec.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::command {

// The keys among a command's arguments: at most one on its own, then a regular run.
class Keys {
 public:
  Keys() = default;
  Keys(const std::string_view* lone, resp::Args run, std::size_t step)
      : lone_(lone), run_(run), step_(step) {}

  std::size_t size() const {
    return (lone_ != nullptr ? 1 : 0) +
           (step_ == 1 ? run_.size() : (run_.size() + step_ - 1) / step_);
  }
  bool empty() const { return size() == 0; }
  std::string_view operator[](std::size_t index) const {
    if (lone_ == nullptr) return run_[index * step_];
    return index == 0 ? *lone_ : run_[(index - 1) * step_];
  }

 private:
  const std::string_view* lone_ = nullptr;
  resp::Args run_;
  std::size_t step_ = 1;
};

// What CACHE.GET can ask for.
struct ReadOptions {
  bool fresh = false;                  // always ask the primary
  std::optional<Duration> stale = {};  // in place of the rule's stale_if_error

  bool are_given() const { return fresh || stale; }
};

struct Call {
  const Spec* spec = nullptr;
  Kind kind = Kind::unknown;
  Flags flags = 0;
  resp::Shape shape = resp::Shape::unknown;
  Keys keys;
  resp::Args args;
  std::string_view bytes;  // the encoded request
  ReadOptions options = {};
  // Set if the rest of the request is to stream through. A stage may still change the arguments
  // that are known, and add more behind the stand-ins.
  const resp::Unfinished* unfinished = nullptr;

  bool has(Flags any) const { return (flags & any) != 0; }
};

inline bool has_arity(resp::Args args, int arity) {
  return arity < 0 ? std::ssize(args) >= -arity : std::ssize(args) == arity;
}

// A call with the wrong number of arguments counts as unknown: Redis may know better.
Call classify(resp::Args args, std::string_view bytes);
// For a request whose row is known, and which has as many arguments as the row asks for.
Call classify_as(const Spec& spec, resp::Args args, std::string_view bytes);

// Whether an unfinished call names keys in the arguments that have not come.
bool hides_keys(const Call& call);

// A request with the name, keys and options of an unfinished call, and none of its bulk.
std::string outline_of(const Call& call);

// One call for all of a transaction, from MULTI through EXEC. `flags` are those of its commands.
Call as_transaction(std::string_view bytes, Flags flags);

// For well-formed requests that were kept as bytes.
template <typename Visit>
void for_each_call(std::string_view requests, Visit visit) {
  for (resp::Reader reader(requests); !reader.done();) {
    const std::string_view request = reader.next_value();
    const auto args = resp::split_request(request);
    visit(classify(args, request));
  }
}

// A shard channel has a slot as a key does, but is none.
inline bool touches_keys(const Call& call) {
  return !call.keys.empty() && call.has(flag::reads | flag::writes | flag::opaque);
}

// Whether it writes only if the present value is, or is not, a given one.
bool compares_value(const Call& call);

// Whether the reply makes a call with these flags a hand-off.
bool is_hand_off(Flags flags, std::string_view reply);

}  // namespace nearside::command
