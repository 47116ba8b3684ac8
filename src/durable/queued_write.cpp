#include "queued_write.hpp"

#include "nearside/base/text.hpp"
#include "nearside/codec/record.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/invalidation/set_options.hpp"

namespace nearside::durable {
namespace {

using config::Durability;
using invalidation::SetOptions;
using rules::no_ttl;

constexpr std::int64_t of_write = 1;
constexpr std::int64_t of_done = 2;

struct AskedWrite {
  SetOptions options;
  std::int64_t deadline_ms = 0;
};

// `unit` is EX, PX, EXAT, PXAT or empty.
std::vector<AskedWrite> asked_write(std::string_view key, std::string_view value,
                                    std::string_view unit, std::string_view amount) {
  AskedWrite asked;
  asked.options.write = {std::string(key), std::string(value)};
  if (unit.empty()) return {asked};
  const bool is_deadline = is_word(unit, "exat") || is_word(unit, "pxat");
  const std::int64_t number = parse_integer(amount).value_or(0);
  if (number <= 0 || number > std::int64_t{1} << 42 ||
      !(is_deadline || is_word(unit, "ex") || is_word(unit, "px")))
    return {};
  (is_deadline ? asked.deadline_ms : asked.options.write.ttl_ms) =
      number * (to_lower(unit[0]) == 'e' ? 1000 : 1);
  return {asked};
}

std::vector<AskedWrite> parse_asked_writes(resp::Args args) {
  const auto is = [&](std::string_view name, std::size_t count) {
    return args.size() == count && is_word(args[0], name);
  };
  if (is("set", 3)) return asked_write(args[1], args[2], "", "");
  if (is("set", 5) && !args[3].empty()) return asked_write(args[1], args[2], args[3], args[4]);
  if (is("setex", 4)) return asked_write(args[1], args[3], "ex", args[2]);
  if (is("psetex", 4)) return asked_write(args[1], args[3], "px", args[2]);

  std::vector<AskedWrite> writes;
  if (is_word(args[0], "mset") && args.size() % 2 == 1) {
    for (std::size_t i = 1; i < args.size(); i += 2)
      writes.push_back(asked_write(args[i], args[i + 1], "", "")[0]);
  } else if (is_word(args[0], "cache.set") && args.size() >= 3) {
    auto parsed = invalidation::parse_set(args);
    auto* options = std::get_if<SetOptions>(&parsed);
    if (options != nullptr && options->write.condition.empty() && !options->lease &&
        !options->is_local)
      writes.push_back({std::move(*options)});
  }
  return writes;
}

}  // namespace

std::size_t QueuedWrite::cost() const {
  std::size_t bytes = 2 * name.second.size() + value.size() + 256;
  for (const std::string& index : indexes) bytes += index.size() + 32;
  return bytes;
}

std::vector<QueuedWrite> parse_writes(resp::Args args, int database, const config::Rules& rules,
                                      rules::TtlPolicy& ttls) {
  std::vector<QueuedWrite> writes;
  for (auto& [options, deadline_ms] : parse_asked_writes(args)) {
    invalidation::TaggedWrite& write = options.write;
    const config::Rule& rule = rules.match(write.key);
    const Durability level = options.durability.value_or(rule.durability);
    if (deadline_ms == 0) write.ttl_ms = ttls.ttl_for(write.key, write.ttl_ms, false);
    if (level == Durability::immediate || rule.fallback ||
        (options.stale_ms > 0 && write.ttl_ms == no_ttl))
      return {};
    write.plan_life(rule, {.stale_ms = options.stale_ms});
    if (write.ttl_ms != no_ttl) deadline_ms = unix_ms() + write.ttl_ms;
    writes.push_back({0,
                      {database, std::move(write.key)},
                      std::move(write.value),
                      deadline_ms,
                      level == Durability::eventual,
                      std::move(write.indexes),
                      write.life,
                      options.priority,
                      is_word(args[0], "cache.set")});
  }
  return writes;
}

std::string write_record(const QueuedWrite& write) {
  const std::string life = write.life ? write.life->head() : "";
  std::vector<codec::Item> items{
      of_write,    write.number,      write.name.first,          write.name.second,
      write.value, write.deadline_ms, write.is_eventual ? 1 : 0, life};
  items.insert(items.end(), write.indexes.begin(), write.indexes.end());
  return codec::pack(items);
}

std::string done_record(const std::vector<std::int64_t>& numbers) {
  std::vector<codec::Item> items{of_done};
  items.insert(items.end(), numbers.begin(), numbers.end());
  return codec::pack(items);
}

std::variant<QueuedWrite, std::vector<std::int64_t>> read_record(std::string_view bytes) {
  codec::Record record(bytes);
  const std::int64_t kind = record.number();
  if (kind == of_done) {
    std::vector<std::int64_t> numbers;
    while (!record.done()) numbers.push_back(record.number());
    return numbers;
  }
  if (kind != of_write) throw codec::Unreadable("its kind is unknown");
  QueuedWrite write{record.number(),
                    {static_cast<int>(record.number()), std::string(record.bytes())},
                    std::string(record.bytes()),
                    record.number(),
                    record.number() != 0};
  write.life = invalidation::Life::parse(record.bytes());
  while (!record.done()) {
    if (!invalidation::is_index(write.indexes.emplace_back(record.bytes())))
      throw codec::Unreadable("it is damaged");
  }
  return write;
}

}  // namespace nearside::durable
