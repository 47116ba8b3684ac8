#include "field_deadlines.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

// A small hash has the encoding "listpack" only while none of its fields has a TTL. A hash of more
// than 10,000 fields would take too long to look through.
constexpr std::string_view first_deadline_lua = R"(
local encoding = redis.call('OBJECT', 'ENCODING', KEYS[1])
if not encoding or encoding == 'listpack' then return -1 end
if redis.call('HLEN', KEYS[1]) > 10000 then return 0 end
local fields, first = redis.call('HKEYS', KEYS[1]), -1
for from = 1, #fields, 1000 do
  local to = math.min(from + 999, #fields)
  local ttls = redis.pcall('HPTTL', KEYS[1], 'FIELDS', to - from + 1, unpack(fields, from, to))
  if ttls.err then return string.find(ttls.err, 'nknown') and -1 or redis.error_reply(ttls.err) end
  for _, ttl in ipairs(ttls) do
    if ttl == -2 then return 0 end
    if ttl >= 0 and (first < 0 or ttl < first) then first = ttl end
  end
end
return first
)";

resp::Args named_fields(const command::Call& call) {
  const std::string_view name = call.spec->name;
  if (name.ends_with("expiretime")) return call.args.subspan(4);
  return name == "hget" || name == "hmget" || name == "hexists" || name == "hstrlen"
             ? call.args.subspan(2)
             : resp::Args();
}

}  // namespace

FieldDeadlines::FieldDeadlines(const command::Call& call, const upstream::Lane& lane) {
  const resp::Args fields = named_fields(call);
  if (!fields.empty()) {
    const std::string count = std::to_string(fields.size());
    std::vector<std::string_view> words{"HPTTL", call.keys[0], "FIELDS", count};
    words.insert(words.end(), fields.begin(), fields.end());
    way_ = Way::named_fields;
    request_ = resp::command(words);
  } else if (lane.runs_scripts()) {
    way_ = Way::script;
    request_ = resp::command({"EVAL_RO", first_deadline_lua, "1", call.keys[0]});
  } else {
    way_ = Way::encoding;
    request_ = resp::command({"OBJECT", "ENCODING", call.keys[0]});
  }
}

std::optional<std::int64_t> FieldDeadlines::read(std::string_view reply,
                                                 upstream::Lane& lane) const {
  if (!lane.connection().facts().expires_hash_fields) return std::nullopt;
  if (resp::is_error(reply)) {
    // Redis 7.2.4 itself has no HPTTL, unlike a Valkey that gives that version.
    if (way_ == Way::named_fields && reply.starts_with("-ERR unknown command")) return std::nullopt;
    const std::string_view error = resp::text_of(reply);
    if (!resp::is_lack_of_rights(error) && !error.starts_with("ERR unknown")) return 0;
    lane.node().warn_once(fmt::format("some hash reads of user '{}' are not cached: {}",
                                      printable(lane.connection().login().user()),
                                      printable(error.substr(0, 200))));
    if (way_ == Way::script) lane.note_script_refused();
    return 0;
  }
  if (way_ == Way::encoding)
    return resp::is_null(reply) || resp::text_of(reply) == "listpack"
               ? std::nullopt
               : std::optional<std::int64_t>(0);

  std::optional<std::int64_t> first;
  for (const std::string_view text : resp::scalars_of(reply)) {
    const std::int64_t ms = parse_integer(text).value_or(0);
    if (ms >= 0) first = std::min(first.value_or(ms), ms);
  }
  return first;
}

}  // namespace nearside::core
