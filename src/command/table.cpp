// A command without a row still works: it travels on a dedicated connection, in the client's own
// protocol, and is taken to have changed any key.
#include "nearside/command/table.hpp"

#include <array>

namespace nearside::command {
namespace {

using namespace flag;
using enum resp::Shape;

constexpr Flags cached = reads | cacheable;
constexpr Flags takes = writes | hands_off;
constexpr Flags waits = takes | blocks | dedicated;
constexpr Flags script = opaque | hands_off | always;
constexpr Flags script_ro = reads | any_key | hands_off | always;
constexpr Flags stateful = dedicated | opens;

constexpr KeySpec none{};
constexpr KeySpec one{1, 1};
constexpr KeySpec two{1, 2};
constexpr KeySpec second{2, 2};
constexpr KeySpec all{1, -1};
constexpr KeySpec all_but_last{1, -2};
constexpr KeySpec every_other{1, -1, 2};
constexpr KeySpec counted{0, 0, 1, 1};
constexpr KeySpec counted_pairs{0, 0, 2, 1};
constexpr KeySpec counted_second{0, 0, 1, 2};
constexpr KeySpec one_then_counted{1, 1, 1, 2};

// clang-format off
constexpr auto specs = std::to_array<Spec>({
    // Keys
    {"copy", -3, writes | any_key, two},
    {"dbsize", 1, reads | any_key},
    {"del", -2, writes, all, plain, Kind::del},
    {"dump", 2, reads, one},
    {"exists", -2, cached, all},
    {"expire", -3, writes, one},
    {"expireat", -3, writes, one},
    {"expiretime", 2, cached, one},
    {"flushall", -1, opaque},
    {"flushdb", -1, opaque},
    {"keys", 2, reads | any_key},
    {"migrate", -6, opaque | dedicated},
    {"move", 3, takes | any_key, one},
    {"object", -2, reads, second},
    {"persist", 2, writes, one},
    {"pexpire", -3, writes, one},
    {"pexpireat", -3, writes, one},
    {"pexpiretime", 2, cached, one},
    {"pttl", 2, cached, one, plain, Kind::ttl},
    {"randomkey", 1, reads | any_key},
    {"rename", 3, takes, two},
    {"renamenx", 3, takes, two},
    {"restore", -4, writes, one},
    {"restore-asking", -4, writes, one},
    {"scan", -2, reads | any_key},
    {"sort", -2, opaque, one},
    {"sort_ro", -2, cached | set, one, plain, Kind::sort},
    {"swapdb", 3, opaque | unannounced},
    {"touch", -2, reads, all},
    {"ttl", 2, cached, one, plain, Kind::ttl},
    {"type", 2, cached, one},
    {"unlink", -2, writes, all, plain, Kind::del},

    // Those of Redis 7.4 and later, and of Valkey
    {"delex", -2, writes, one, plain, Kind::del},
    {"delifeq", 3, writes, one},
    {"digest", 2, cached, one},
    {"hexpire", -6, writes, one},
    {"hexpireat", -6, writes, one},
    {"hexpiretime", -5, cached | hash, one},
    {"hgetdel", -5, takes, one},
    {"hgetex", -5, writes, one},
    {"hpersist", -5, writes, one},
    {"hpexpire", -6, writes, one},
    {"hpexpireat", -6, writes, one},
    {"hpexpiretime", -5, cached | hash, one},
    {"hpttl", -5, reads, one},
    {"hsetex", -6, writes, one, plain, Kind::conditional},
    {"httl", -5, reads, one},
    {"msetex", -4, writes, counted_pairs, plain, Kind::conditional},
    {"xackdel", -6, writes, one},
    {"xdelex", -5, writes, one},

    // Strings, bitmaps and HyperLogLogs
    {"append", 3, writes, one},
    {"bitcount", -2, cached, one},
    {"bitfield", -2, writes, one},
    {"bitfield_ro", -2, cached, one},
    {"bitop", -4, writes, {2, -1}},
    {"bitpos", -3, cached, one},
    {"decr", 2, writes, one},
    {"decrby", 3, writes, one},
    {"get", 2, cached, one, plain, Kind::get},
    {"getbit", 3, cached, one},
    {"getdel", 2, takes, one},
    {"getex", -2, writes, one},
    {"getrange", 4, cached, one},
    {"getset", 3, writes, one},
    {"incr", 2, writes, one},
    {"incrby", 3, writes, one},
    {"incrbyfloat", 3, writes, one},
    {"lcs", -3, cached, two},
    {"mget", -2, cached, all, plain, Kind::mget},
    {"mset", -3, writes, every_other},
    {"msetnx", -3, takes, every_other},
    {"pfadd", -2, writes, one},
    {"pfcount", -2, writes, all},  // stores its result in the value's header
    {"pfmerge", -2, writes, all},
    {"psetex", 4, writes, one},
    {"set", -3, writes, one, plain, Kind::set},
    {"setbit", 4, writes, one},
    {"setex", 4, writes, one},
    {"setnx", 3, takes, one},
    {"setrange", 4, writes, one},
    {"strlen", 2, cached, one},
    {"substr", 4, cached, one},

    // Hashes
    {"hdel", -3, writes, one},
    {"hexists", 3, cached | hash, one},
    {"hget", 3, cached | hash, one},
    {"hgetall", 2, cached | hash, one},
    {"hincrby", 4, writes, one},
    {"hincrbyfloat", 4, writes, one},
    {"hkeys", 2, cached | hash, one},
    {"hlen", 2, cached | hash, one},
    {"hmget", -3, cached | hash, one},
    {"hmset", -4, writes, one},
    {"hrandfield", -2, reads, one, pairs},
    {"hscan", -3, cached | hash, one, plain, Kind::scan_page},
    {"hset", -4, writes, one},
    {"hsetnx", 4, takes, one},
    {"hstrlen", 3, cached | hash, one},
    {"hvals", 2, cached | hash, one},

    // Lists
    {"blmove", 6, waits, two, unknown},
    {"blmpop", -5, waits, counted_second, unknown},
    {"blpop", -3, waits, all_but_last, unknown},
    {"brpop", -3, waits, all_but_last, unknown},
    {"brpoplpush", 4, waits, two, unknown},
    {"lindex", 3, cached, one},
    {"linsert", 5, writes, one},
    {"llen", 2, cached, one},
    {"lmove", 5, takes, two},
    {"lmpop", -4, takes, counted, null_array},
    {"lpop", -2, takes, one, plain, Kind::counted_pop},
    {"lpos", -3, cached, one},
    {"lpush", -3, writes, one},
    {"lpushx", -3, writes, one},
    {"lrange", 4, cached, one},
    {"lrem", 4, writes, one},
    {"lset", 4, writes, one},
    {"ltrim", 4, writes, one},
    {"rpop", -2, takes, one, plain, Kind::counted_pop},
    {"rpoplpush", 3, takes, two},
    {"rpush", -3, writes, one},
    {"rpushx", -3, writes, one},

    // Sets
    {"sadd", -3, writes, one},
    {"scard", 2, cached | set, one},
    {"sdiff", -2, cached | set, all},
    {"sdiffstore", -3, writes, all},
    {"sinter", -2, cached | set, all},
    {"sintercard", -3, cached | set, counted},
    {"sinterstore", -3, writes, all},
    {"sismember", 3, cached | set, one},
    {"smembers", 2, cached | set, one},
    {"smismember", -3, cached | set, one},
    {"smove", 4, takes, two},
    {"spop", -2, takes, one},
    {"srandmember", -2, reads, one},
    {"srem", -3, writes, one},
    {"sscan", -3, cached | set, one, plain, Kind::scan_page},
    {"sunion", -2, cached | set, all},
    {"sunionstore", -3, writes, all},

    // Sorted sets
    {"bzmpop", -5, waits, counted_second, unknown},
    {"bzpopmax", -3, waits, all_but_last, unknown},
    {"bzpopmin", -3, waits, all_but_last, unknown},
    {"zadd", -4, writes, one},
    {"zcard", 2, cached, one},
    {"zcount", 4, cached, one},
    {"zdiff", -3, cached | set, counted, pairs},
    {"zdiffstore", -4, writes, one_then_counted},
    {"zincrby", 4, writes, one},
    {"zinter", -3, cached | set, counted, pairs},
    {"zintercard", -3, cached | set, counted},
    {"zinterstore", -4, writes, one_then_counted},
    {"zlexcount", 4, cached, one},
    {"zmpop", -4, takes, counted, null_array},
    {"zmscore", -3, cached, one},
    {"zpopmax", -2, takes, one, pairs},
    {"zpopmin", -2, takes, one, pairs},
    {"zrandmember", -2, reads, one, pairs},
    {"zrange", -4, cached, one, pairs},
    {"zrangebylex", -4, cached, one},
    {"zrangebyscore", -4, cached, one, pairs},
    {"zrangestore", -5, writes, two},
    {"zrank", -3, cached, one, plain, Kind::rank},
    {"zrem", -3, writes, one},
    {"zremrangebylex", 4, writes, one},
    {"zremrangebyrank", 4, writes, one},
    {"zremrangebyscore", 4, writes, one},
    {"zrevrange", -4, cached, one, pairs},
    {"zrevrangebylex", -4, cached, one},
    {"zrevrangebyscore", -4, cached, one, pairs},
    {"zrevrank", -3, cached, one, plain, Kind::rank},
    {"zscan", -3, cached, one, plain, Kind::scan_page},
    {"zscore", 3, cached, one},
    {"zunion", -3, cached | set, counted, pairs},
    {"zunionstore", -4, writes, one_then_counted},

    // Geospatial indexes
    {"geoadd", -5, writes, one},
    {"geodist", -4, cached, one},
    {"geohash", -2, cached, one},
    {"geopos", -2, cached, one, null_array},
    {"georadius", -6, opaque, one},
    {"georadius_ro", -6, cached, one},
    {"georadiusbymember", -5, opaque, one},
    {"georadiusbymember_ro", -5, cached, one},
    {"geosearch", -7, cached, one},
    {"geosearchstore", -8, writes, two},

    // Streams
    {"xack", -4, writes, one},
    {"xadd", -5, writes, one},
    {"xautoclaim", -6, takes, one},
    {"xclaim", -6, takes, one},
    {"xdel", -3, writes, one},
    {"xgroup", -2, writes, second},
    {"xinfo", -2, reads, second},
    {"xlen", 2, cached, one},
    {"xpending", -3, reads, one, pending},
    {"xrange", -4, cached | hands_off, one, null_array},
    {"xread", -4, reads | hands_off, none, streams, Kind::stream_read},
    {"xreadgroup", -7, takes, none, streams, Kind::stream_read},
    {"xrevrange", -4, cached | hands_off, one, null_array},
    {"xsetid", -3, writes, one},
    {"xtrim", -4, writes, one},

    // JSON. Where a reply's shape is unknown, the module words it differently for each protocol.
  {"json.arrappend", -3, writes, one}, {"json.arrindex", -4, cached, one}, {"json.arrinsert", -5, writes, one},
  {"json.arrlen", -2, cached, one}, {"json.arrpop", -2, takes, one, unknown}, {"json.arrtrim", -5, writes, one},
  {"json.clear", -2, writes, one}, {"json.del", -2, writes, one}, {"json.forget", -2, writes, one},
  {"json.get", -2, cached, one, plain, Kind::json_get}, {"json.merge", -4, writes, one},
  {"json.mget", -3, cached, all_but_last}, {"json.mset", -4, writes, {1, -1, 3}},
  {"json.numincrby", -4, writes, one, unknown}, {"json.nummultby", -4, writes, one, unknown},
  {"json.objkeys", -2, cached, one}, {"json.objlen", -2, cached, one}, {"json.resp", -2, cached, one, unknown},
  {"json.set", -4, writes, one, plain, Kind::conditional}, {"json.strappend", -3, writes, one},
  {"json.strlen", -2, cached, one}, {"json.toggle", -2, writes, one}, {"json.type", -2, cached, one, unknown},

  // Time series. A write also changes the series that are compacted from its key, and LATEST reads
  // such a series' source.
  {"ts.add", -4, opaque, one}, {"ts.alter", -2, writes, one}, {"ts.create", -2, writes, one},
  {"ts.decrby", -3, opaque, one}, {"ts.del", -4, opaque, one}, {"ts.get", -2, cached, one, unknown, Kind::series_read},
  {"ts.incrby", -3, opaque, one}, {"ts.info", -2, reads, one, unknown}, {"ts.madd", -4, opaque, {1, -1, 3}},
  {"ts.range", -4, cached, one, unknown, Kind::series_read}, {"ts.revrange", -4, cached, one, unknown, Kind::series_read},

  // Probabilistic types
  {"bf.add", -3, writes, one}, {"bf.card", -2, cached, one}, {"bf.exists", -3, cached, one},
  {"bf.info", -2, cached, one, unknown}, {"bf.insert", -4, writes, one}, {"bf.madd", -3, writes, one},
  {"bf.mexists", -3, cached, one}, {"bf.reserve", -4, writes, one}, {"cf.add", -3, writes, one},
  {"cf.addnx", -3, takes, one}, {"cf.count", -3, cached, one}, {"cf.del", -3, writes, one},
  {"cf.exists", -3, cached, one}, {"cf.mexists", -3, cached, one}, {"cf.reserve", -3, writes, one},
  {"cms.incrby", -4, writes, one}, {"cms.query", -3, cached, one}, {"topk.add", -3, writes, one},
  {"topk.count", -3, cached, one}, {"topk.incrby", -4, writes, one}, {"topk.list", -2, cached, one},
  {"topk.query", -3, cached, one},

  // Scripts and functions
    {"eval", -3, script, counted_second},
    {"eval_ro", -3, script_ro, counted_second},
    {"evalsha", -3, script, counted_second},
    {"evalsha_ro", -3, script_ro, counted_second},
    {"fcall", -3, script, counted_second},
    {"fcall_ro", -3, script_ro, counted_second},
    {"function", -2, container | dedicated},
    {"function|kill", 2, dedicated, none, plain, Kind::urgent},
    {"script", -2, container},
    {"script|debug", -3, dedicated, none, unknown, Kind::script_debug},
    {"script|kill", 2, dedicated, none, plain, Kind::urgent},

    // Transactions
    {"discard", 1, dedicated, none, plain, Kind::discard},
    {"exec", 1, script | dedicated, none, unknown, Kind::exec},
    {"multi", 1, stateful, none, plain, Kind::multi},
    {"unwatch", 1, 0, none, plain, Kind::unwatch},
    {"watch", -2, stateful, all, plain, Kind::watch},

    // Pub/sub
    {"psubscribe", -2, stateful | subscribes, none, unknown},
    {"publish", 3},
    {"pubsub", -2, reads},
    {"punsubscribe", -1, dedicated | subscribes, none, unknown},
    {"spublish", 3, 0, one},
    {"ssubscribe", -2, stateful | subscribes, all, unknown},
    {"subscribe", -2, stateful | subscribes, none, unknown},
    {"sunsubscribe", -1, dedicated | subscribes, all, unknown},
    {"unsubscribe", -1, dedicated | subscribes, none, unknown},

    // The connection
    {"asking", 1, dedicated, none, plain, Kind::cluster},
    {"auth", -2, dedicated, none, plain, Kind::auth},
    {"client", -2, container | stateful, none, unknown, Kind::sticky},
    {"client|caching", 3, dedicated}, {"client|capa", -3, dedicated, none, plain, Kind::client_hint},
  {"client|maint_notifications", -2, dedicated, none, plain, Kind::client_refused},
  {"client|no-evict", 3, dedicated, none, plain, Kind::client_hint},
  {"client|no-touch", 3, dedicated, none, plain, Kind::client_no_touch},
    {"client|getname", 2, dedicated, none, plain, Kind::client_getname},
    {"client|getredir", 2, dedicated, none, plain, Kind::client_redirect},
    {"client|help", 2},
    {"client|id", 2, dedicated, none, plain, Kind::client_id},
    {"client|info", 2, dedicated, none, plain, Kind::client_info},
    {"client|kill", -3, dedicated, none, plain, Kind::client_kill},
    {"client|list", -2, dedicated, none, plain, Kind::client_list},
    {"client|pause", -3, dedicated},
    {"client|reply", 3, dedicated, none, plain, Kind::client_reply},
    {"client|setinfo", 4, dedicated, none, plain, Kind::client_setinfo},
    {"client|setname", 3, dedicated, none, plain, Kind::client_setname},
    {"client|tracking", -3, dedicated, none, plain, Kind::client_tracking},
    {"client|trackinginfo", 2, dedicated, none, plain, Kind::client_redirect},
    {"client|unblock", -3, dedicated, none, plain, Kind::client_unblock},
    {"client|unpause", 2, dedicated, none, plain, Kind::urgent},
    {"echo", 2, reads, none, plain, Kind::ping},
    {"hello", -1, dedicated, none, plain, Kind::hello},
    {"host:", -1, dedicated, none, plain, Kind::http},
    {"ping", -1, reads, none, plain, Kind::ping},
    {"post", -1, dedicated, none, plain, Kind::http},
    {"quit", -1, dedicated, none, plain, Kind::quit},
    {"readonly", 1, dedicated, none, plain, Kind::cluster},
    {"readwrite", 1, dedicated, none, plain, Kind::cluster},
    {"reset", 1, dedicated, none, plain, Kind::reset},
    {"select", 2, dedicated, none, plain, Kind::select},

    // The server
    {"acl", -2, container | dedicated},
    {"acl|deluser", -3, dedicated | unannounced | access},
    {"acl|load", 2, dedicated | unannounced | access},
    {"acl|setuser", -3, dedicated | unannounced | access},
    {"bgrewriteaof", 1, dedicated},
    {"bgsave", -1, dedicated},
    {"cluster", -2, dedicated, none, plain, Kind::cluster},
    {"command", -1, reads},
    {"config", -2, container | dedicated},
    {"config|set", -4, dedicated, none, plain, Kind::config_set},
    {"debug", -2, dedicated | opaque, none, unknown},
    {"failover", -1, dedicated},
    {"info", -1, reads, none, plain, Kind::info},
    {"lastsave", 1, reads},
    {"latency", -2, dedicated},
    {"lolwut", -1, reads},
    {"memory", -2, container | dedicated},
    {"memory|usage", -3, reads, second},
    {"module", -2, dedicated},
    {"monitor", 1, stateful, none, plain, Kind::monitor},
    {"psync", -3, stateful, none, unknown, Kind::tunnel},
    {"replconf", -1, stateful, none, unknown, Kind::tunnel},
    {"replicaof", 3, dedicated | opaque},
    {"role", 1, reads},
    {"save", 1, dedicated},
    {"shutdown", -1, dedicated | blocks, none, plain, Kind::shutdown},
    {"slaveof", 3, dedicated | opaque},
    {"slowlog", -2, dedicated},
    {"sync", 1, stateful, none, unknown, Kind::tunnel},
    {"time", 1, reads},
    {"wait", 3, dedicated | blocks, none, plain, Kind::wait},
    {"waitaof", 4, dedicated | blocks, none, plain, Kind::wait},
});
// clang-format on

}  // namespace

std::span<const Spec> all_specs() {
  return specs;
}

}  // namespace nearside::command
