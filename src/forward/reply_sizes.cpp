#include "nearside/forward/reply_sizes.hpp"

#include "nearside/base/hash.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::core {
namespace {

constexpr std::size_t most_large = 4096;

std::uint64_t hash_of_names(std::string_view command, const command::Keys& keys) {
  const bool gives_value = command == "getdel" || command == "getex" || command == "getset";
  std::uint64_t hash = hash_bytes(gives_value ? "get" : command);
  for (std::size_t i = 0; i < keys.size(); ++i) hash = hash_bytes(keys[i], hash);
  return hash;
}

}  // namespace

// The last place is for commands without a row.
ReplySizes::ReplySizes() : by_command_(command::all_specs().size() + 1) {}

ReplySizes::Guess ReplySizes::guess(const command::Call& call) const {
  const bool has_row = call.kind != command::Kind::unknown && call.kind != command::Kind::added;
  const auto id =
      has_row ? command::id_of(*call.spec) : static_cast<std::uint16_t>(by_command_.size() - 1);
  if (!large_.empty()) {
    const std::uint64_t hash = hash_of_names(call.spec->name, call.keys);
    if (const Large& large = large_[hash % most_large]; large.hash == hash)
      return {id, large.bytes, true};
  }
  return {id, by_command_[id], false, by_command_[id] == 0};
}

void ReplySizes::remember(std::string_view request, std::size_t bytes) {
  const auto args = resp::split_request(resp::Reader(request).next_value());
  const command::Call call = command::classify(args, request);
  put(hash_of_names(call.spec->name, call.keys), bytes);
}

void ReplySizes::remember_value(const command::Call& write, std::size_t bytes) {
  const std::string_view name = write.spec->name;
  if (name == "set" || name.ends_with("setex") || name == "setnx")
    put(hash_of_names("get", write.keys), bytes);
}

void ReplySizes::put(std::uint64_t hash, std::size_t bytes) {
  large_.resize(most_large);
  large_[hash % most_large] = bytes >= least_remembered ? Large{hash, bytes} : Large();
}

}  // namespace nearside::core
