// What Nearside knows about a Redis command: one row of the command table.
#pragma once

#include <cstdint>
#include <string_view>

#include "nearside/resp/downgrade.hpp"
#include "nearside/resp/types.hpp"

namespace nearside::command {

using Flags = std::uint32_t;

namespace flag {
inline constexpr Flags reads = 1 << 0;         // changes nothing
inline constexpr Flags cacheable = 1 << 1;     // its reply depends only on its keys' values
inline constexpr Flags writes = 1 << 2;        // may change its keys
inline constexpr Flags opaque = 1 << 3;        // may change keys that Nearside cannot name
inline constexpr Flags hands_off = 1 << 4;     // is a hand-off if it yields something
inline constexpr Flags always = 1 << 5;        // with hands_off: whatever it replies
inline constexpr Flags dedicated = 1 << 6;     // never travels on a shared lane
inline constexpr Flags blocks = 1 << 7;        // may wait in Redis for any length of time
inline constexpr Flags opens = 1 << 8;         // may leave state on its connection
inline constexpr Flags unannounced = 1 << 9;   // changes what reads return, and tracking is silent
inline constexpr Flags access = 1 << 10;       // changes who may log in, or what they may do
inline constexpr Flags hash = 1 << 11;         // reads hash fields, which newer servers can expire
inline constexpr Flags container = 1 << 12;    // its subcommands have their own rows
inline constexpr Flags subscribes = 1 << 13;   // is answered by pushes
inline constexpr Flags untracked = 1 << 14;    // a script of Nearside's own
inline constexpr Flags any_key = 1 << 15;      // may look at keys that it does not name
inline constexpr Flags annotates = 1 << 16;    // changes only Nearside's records of its key
inline constexpr Flags set = 1 << 17;          // reads set members, which Dragonfly can expire
inline constexpr Flags unvouched = 1 << 18;    // may get no reply, or several
inline constexpr Flags lingers = 1 << 19;      // no other client may use its connection afterwards
inline constexpr Flags own_errors = 1 << 20;   // a script or a module words its errors
inline constexpr Flags undescribed = 1 << 21;  // with blocks: only because nobody knows

// What is assumed of a command without a row, and of one that is not known to be a read.
inline constexpr Flags of_any_unknown = unvouched | lingers | own_errors;
inline constexpr Flags of_unknown_write = opaque | hands_off | always;
}  // namespace flag

// Commands that need code of their own.
enum class Kind : std::uint8_t {
  ordinary,
  unknown,
  added,  // one of Nearside's CACHE.* commands

  get,
  mget,
  set,
  conditional,  // a hand-off if it has NX or FNX
  del,
  ttl,        // its reply counts down
  ping,       // or ECHO
  scan_page,  // cacheable if the first page is also the last
  sort,       // cacheable unless it looks at other keys
  json_get,
  series_read,
  stream_read,
  vector_search,
  counted_pop,
  rank,
  config_set,
  info,
  multi,
  exec,
  discard,
  watch,
  unwatch,
  monitor,
  wait,
  shutdown,
  cluster,
  script_debug,
  fieldset,  // defines or drops one of the connection's HIMPORT fieldsets
  sticky,    // leaves lasting state if it succeeds
  tunnel,    // what follows it is no longer requests and replies
  urgent,    // ends a stall, so it must not queue behind one
  auth,
  hello,
  select,
  reset,
  quit,
  http,
  client_id,
  client_info,
  client_list,
  client_kill,
  client_unblock,
  client_getname,
  client_setname,
  client_setinfo,
  client_reply,
  client_tracking,
  client_redirect,
  client_hint,  // about the connection, and changes no reply
  client_no_touch,
  client_capa,
  client_refused,
};

// Where the keys are among the arguments.
struct KeySpec {
  std::int8_t first = 0;  // 0: none in fixed places
  std::int8_t last = 0;   // if negative, counted from the end
  std::int8_t step = 1;
  std::int8_t count_at = 0;  // if not 0, this argument counts the keys that follow it
};

// Which nodes of a Cluster a command without keys is for, and how their replies become one.
struct Spread {
  enum class Nodes : std::uint8_t { one, primaries, all };
  enum class Merge : std::uint8_t { lists, same, any, sum, least, most };

  Nodes nodes = Nodes::one;
  Merge merge = Merge::lists;
};

// The forms of a command that the table vouches for. The words are separated by spaces:
//
//   nx        an option
//   ex:1      an option with so many values
//   fields:*  an option behind which all is data
//   ifdeq:d   an option with a digest
//   values:v  an option with a count, that many values, and one more
//   #         a number or a stream's ID; it too may have a suffix
struct Options {
  enum class Place : std::uint8_t { nowhere, behind_keys, subcommand };

  Place place = Place::nowhere;
  std::uint8_t skipped = 0;  // arguments between the last key and the first option
  std::string_view words = {};
};

struct Spec {
  std::string_view name;  // lower case; "client|id" for a subcommand
  std::int8_t arity;      // as in Redis: counts the name; negative means "at least"
  Flags flags = 0;
  KeySpec keys = {};
  resp::Types replies = resp::type::any;
  resp::Shape shape = resp::Shape::plain;
  Kind kind = Kind::ordinary;
  Options options = {};
  Spread spread = {};  // only for a command that Redis has described
};

}  // namespace nearside::command
