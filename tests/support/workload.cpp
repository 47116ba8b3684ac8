#include "support/workload.hpp"

#include <map>

#include <absl/strings/str_split.h>

#include "nearside/command/table.hpp"

namespace nearside::test {
namespace {

// %s %h %l %e %z %g %x %p: a key of each type (string, hash, list, set, sorted set, geo, stream,
// HyperLogLog). %k: any key. %m: a member. %v: a value. %n: a count. %i: an index. %f: a score.
// %t: a new stream ID. %u: an old one. Sets hold integers, so their order is fixed, and commands
// that pick at random read keys that have one member, or take them all.
constexpr const char* all_templates = R"~(
SET %s %v|SET %s %v NX|SET %s %v XX GET|SET %s %v NX GET|SET %s %v EX 9999|SETNX %s %v|SETEX %s 9999 %v
PSETEX %s 9999999 %v|GET %s|GET %s|GET %k|GETSET %s %v|GETDEL %s|GETEX %s PERSIST|APPEND %s %v|STRLEN %s
GETRANGE %s %i %i|SUBSTR %s %i %i|SETRANGE %s %n %v|INCR %s|DECR %s|INCRBY %s %i|DECRBY %s %i
INCRBYFLOAT %s 1.5|MSET %s %v %s %v|MSETNX %s %v %s %v|MGET %s %s %s|MGET %s %k|MGET %s|LCS %s %s
LCS %s %s IDX WITHMATCHLEN|SETBIT %s %n 1|GETBIT %s %n|BITCOUNT %s|BITPOS %s 1|BITOP OR %s %s %s
BITFIELD %s OVERFLOW FAIL INCRBY u2 0 %n|BITFIELD_RO %s GET u4 0|PFADD %p %m|PFCOUNT %p|PFMERGE %p %p
DEL %k|UNLINK %k %k|EXISTS %k|EXISTS %k %k %k|TYPE %k|TOUCH %k %k|RENAME %s %s|RENAMENX %l %l|DBSIZE
COPY %h %h REPLACE|COPY %s %s DB 1|MOVE %s 1|EXPIRE %k 9999|PEXPIRE %k 9999999|EXPIREAT %k 4000000000
PEXPIREAT %k 1|PERSIST %k|TTL absent|PTTL absent|EXPIRETIME absent|PEXPIRETIME absent|DUMP absent
RESTORE %s 0 junk|RESTORE-ASKING %s 0 junk|OBJECT ENCODING %l|OBJECT HELP|MEMORY USAGE absent|KEYS l0
SCAN 0 COUNT 999 MATCH l0|SORT %l ALPHA|SORT %e BY nosort GET s* STORE %l|SORT_RO %e GET s*
HSET %h %m %v|HMSET %h %m %v %m %v|HSETNX %h %m %v|HDEL %h %m|HGET %h %m|HMGET %h %m %m|HGETALL %h|HKEYS %h
HVALS %h|HLEN %h|HEXISTS %h %m|HSTRLEN %h %m|HINCRBY %h %m %i|HINCRBYFLOAT %h %m 0.5|HSCAN %h 0
HRANDFIELD absent|HRANDFIELD %h 0|HRANDFIELD lone-hash 1 WITHVALUES|HRANDFIELD lone-hash -2|HSET lone-hash f %v
HEXPIRE %h 9999 FIELDS 1 %m|HPEXPIRE %h 9999999 FIELDS 1 %m|HEXPIREAT %h 4000000000 FIELDS 1 %m|DIGEST %s
HPEXPIREAT %h 1 FIELDS 1 %m|HPERSIST %h FIELDS 1 %m|HTTL absent FIELDS 1 f|HPTTL absent FIELDS 1 f|DELEX %s
HEXPIRETIME absent FIELDS 1 f|HPEXPIRETIME absent FIELDS 1 f|HGETDEL %h FIELDS 2 %m %m|DELIFEQ %s %v
HGETEX %h PERSIST FIELDS 1 %m|HSETEX %h FNX FIELDS 1 %m %v|MSETEX 2 %s %v %s %v NX|SET %s %v IFEQ %v
XDELEX %x IDS 1 %u|XACKDEL %x g IDS 1 %u
LPUSH %l %v %m|RPUSH %l %v|LPUSHX %l %v|RPUSHX %l %v|LPOP %l|RPOP %l|LPOP %l %n|RPOP %l %n|LLEN %l
LRANGE %l %i %i|LINDEX %l %i|LPOS %l %m|LPOS %l %m COUNT 0|LSET %l %i %v|LREM %l 0 %m|LTRIM %l %i %i
LINSERT %l BEFORE %m %v|LMOVE %l %l LEFT RIGHT|RPOPLPUSH %l %l|LMPOP 2 %l %l LEFT COUNT 2
BLPOP %l %l 0.001|BRPOP %l 0.001|BLMOVE %l %l LEFT LEFT 0.001|BRPOPLPUSH %l %l 0.001|BLMPOP 0.001 1 %l LEFT
SADD %e %n %n|SREM %e %n|SMEMBERS %e|SCARD %e|SISMEMBER %e %n|SMISMEMBER %e %n %n|SMOVE %e %e %n|SSCAN %e 0
SINTER %e %e|SUNION %e %e|SDIFF %e %e|SINTERCARD 2 %e %e|SINTERSTORE %e %e %e|SUNIONSTORE %e %e %e
SDIFFSTORE %e %e %e|SPOP %e 99|SPOP lone-set|SRANDMEMBER lone-set|SRANDMEMBER lone-set -2|SADD lone-set 1
ZADD %z %f %m %f %m|ZADD %z %f %m|ZADD %z XX INCR 1 %m|ZINCRBY %z 0.1 %m|ZREM %z %m|ZSCORE %z %m|ZCARD %z
ZMSCORE %z %m %m|ZRANK %z %m|ZREVRANK %z %m|ZRANK %z %m WITHSCORE|ZCOUNT %z 0 5|ZLEXCOUNT %z - +|ZSCAN %z 0
ZRANGE %z %i %i|ZRANGE %z 0 -1 WITHSCORES|ZREVRANGE %z 0 %i WITHSCORES|ZRANGEBYSCORE %z -inf %f WITHSCORES
ZREVRANGEBYSCORE %z +inf %f WITHSCORES LIMIT 0 2|ZRANGEBYLEX %z - +|ZREVRANGEBYLEX %z + -|ZPOPMIN %z|ZPOPMAX %z
ZPOPMIN %z %n|ZPOPMAX %z %n|ZMPOP 2 %z %z MIN COUNT 2|BZPOPMIN %z 0.001|BZPOPMAX %z 0.001|BZMPOP 0.001 1 %z MAX
ZUNION 2 %z %z WITHSCORES|ZINTER 2 %z %z WITHSCORES|ZDIFF 2 %z %z WITHSCORES|ZUNION 1 %z|ZINTERCARD 2 %z %z
ZUNIONSTORE %z 2 %z %z|ZINTERSTORE %z 2 %z %z|ZDIFFSTORE %z 2 %z %z|ZRANGESTORE %z %z 0 %i
ZREMRANGEBYRANK %z 0 0|ZREMRANGEBYSCORE %z 0 1|ZREMRANGEBYLEX %z [m0 [m0|ZRANDMEMBER absent|ZADD lone-zset %f m
ZRANDMEMBER lone-zset -2 WITHSCORES|ZRANDMEMBER lone-zset|GEOADD %g %n %n %m|GEOPOS %g %m %m|GEOHASH %g %m %m
GEODIST %g %m %m|GEOSEARCH %g FROMLONLAT 1 1 BYRADIUS 900 km ASC WITHCOORD WITHDIST WITHHASH
GEOSEARCHSTORE %g %g FROMLONLAT 1 1 BYRADIUS 900 km|GEORADIUS %g 1 1 900 km WITHCOORD ASC
GEORADIUS %g 1 1 900 km STORE %g|GEORADIUS_RO %g 1 1 900 km WITHDIST ASC|GEORADIUSBYMEMBER %g %m 900 km ASC
GEORADIUSBYMEMBER_RO %g %m 900 km WITHCOORD ASC|XADD %x %t f %v|XADD %x %t f %v|XADD %x NOMKSTREAM %t f %v
XLEN %x|XRANGE %x - + COUNT %n|XREVRANGE %x + - COUNT %n|XDEL %x %u|XTRIM %x MAXLEN %n|XSETID %x %t
XREAD COUNT 2 STREAMS %x %x 0 %u|XREAD BLOCK 1 STREAMS %x 0|XGROUP CREATE %x g 0 MKSTREAM|XACK %x g %u
XREADGROUP GROUP g c STREAMS %x >|XREADGROUP GROUP g c STREAMS %x 0|XPENDING %x g|XPENDING %x g - + 0
XCLAIM %x g d 0 %u|XAUTOCLAIM %x g d 0 0|XINFO STREAM %x|XINFO GROUPS %x|SORT_RO %l ALPHA|HSCAN %h 1|GETEX %s EX 9999
EVAL "return {1,false,true,{ok='a'},'b',{double=1.5},{map={a=1}},{set={a=1}},{big_number='12'}}" 0
EVAL "redis.setresp(3) return {true,false,redis.call('hgetall',KEYS[1]),redis.call('get','absent')}" 1 %h
EVAL "return redis.call('set',ARGV[1],ARGV[2])" 0 %s %v|EVAL_RO "return redis.call('get',KEYS[1])" 1 %k
EVAL "return {verbatim_string={format='txt',string='a'}}" 0|EVALSHA ffff 0|EVALSHA_RO ffff 0|FCALL nosuch 0
FCALL_RO nosuch 0|SCRIPT LOAD "return 1"|SCRIPT EXISTS ffff|SCRIPT KILL|FUNCTION LIST|PING|PING %v|ECHO %v
PUBLISH c %v|SPUBLISH c %v|PUBSUB NUMSUB c|ROLE|COMMAND INFO get nosuch|COMMAND DOCS get|LOLWUT VERSION x
INFO cluster|CLIENT HELP|CLIENT GETNAME|CLIENT SETNAME %v|CLIENT NOSUCH|CLIENT GETREDIR|CLIENT TRACKINGINFO
CONFIG GET maxmemory|WAIT 0 0|UNWATCH|EXEC|DISCARD|NOSUCH %v|GET|SET %s|SELECT %n|SELECT 0|SELECT 0|SELECT 99
SWAPDB 0 1|DEBUG PROTOCOL map|DEBUG PROTOCOL attrib|HELLO 9|HELLO 3 NOSUCH|AUTH wrong|AUTH a b c|READONLY)~";

}  // namespace

const Strings& Workload::templates() {
  static const Strings all =
      absl::StrSplit(all_templates, absl::ByAnyChar("|\n"), absl::SkipEmpty());
  return all;
}

std::string Workload::next() {
  if (below(1500) == 0) return below(2) == 0 ? "FLUSHDB" : "FLUSHALL";
  return expand(templates()[below(templates().size())]);
}

Strings Workload::batch() {
  if (std::exchange(last_prefix_, key_prefix) != key_prefix) reads_.clear();
  Strings lines(1 + below(12));
  for (std::string& line : lines) line = next();
  // Each read that can be cached comes again, now and in a later batch.
  for (const std::string& line : Strings(lines)) {
    const command::Spec* spec = command::find_spec(words(line)[0]);
    if (spec == nullptr || (spec->flags & command::flag::cacheable) == 0) continue;
    reads_.push_back(line);
    lines.insert(
        lines.end(),
        {line, reads_[reads_.size() - 1 - below(std::min<std::size_t>(reads_.size(), 30))]});
  }
  if (below(6) == 0) {
    lines.insert(lines.begin() + static_cast<long>(below(lines.size())), "MULTI");
    lines.emplace_back(below(8) == 0 ? "DISCARD" : "EXEC");
    if (below(4) == 0) lines.insert(lines.begin(), expand("WATCH %k"));
  }
  return lines;
}

std::string Workload::expand(const std::string& pattern) {
  static const std::map<char, Strings> choices{
      {'m', {"m0", "m1", "m2", "m3"}},
      {'v', {"1", "m0", "\"\"", R"("a\r\n\x00\xff")", "-7", "hello"}},
      {'n', {"0", "1", "2", "3"}},
      {'i', {"0", "1", "-1", "-2", "9"}},
      {'f', {"0", "1.5", "-3", "inf", "1e30"}},
  };
  const std::string types = "shlezgxp";
  std::string line;
  for (std::size_t i = 0; i < pattern.size(); ++i) {
    if (pattern[i] != '%') {
      line += pattern[i];
    } else if (const char code = pattern[++i]; choices.contains(code)) {
      line += choices.at(code)[below(choices.at(code).size())];
    } else if (code == 't' || code == 'u') {
      line += std::to_string(code == 't' ? ++clock_
                                         : std::max(0, clock_ - static_cast<int>(below(4)))) +
              "-1";
    } else {
      line +=
          key_prefix + (code == 'k' ? types[below(types.size())] : code) + std::to_string(below(3));
    }
  }
  return line;
}

}  // namespace nearside::test
