// With each feature on, and each pair of them, a client gets the bytes that a twin Redis sends.
#include <random>

#include <fmt/ranges.h>

#include "nearside/base/text.hpp"
#include "support/keys.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct Feature {
  std::string name;
  std::string rule;  // for the keys that start with "k"
  Strings settings = {};
  std::string first_command = {};
};

// None of them changes what these commands reply. The loader has nothing, and no key has an older
// name.
std::vector<Feature> features(const TempDir& files, const std::string& loader) {
  return {
      {"bloom", "bloom: true"},
      {"write-behind", "durability: deferred", {"write_behind.directory=" + files.path("log")}},
      {"compress", "compress: lz4, compress_above: 16"},
      {"encrypt", "encrypt: true", {key_setting('k')}},
      {"ttl", "ttl: 1h, ttl_jitter: 0.1"},
      {"sliding", "sliding_ttl: 2h"},
      {"del_invalidates", "del_invalidates: true"},
      {"fallback", "fallback_prefix: old"},
      {"loader", "stale_if_error: 1m, loader: {url: 'http://" + loader + "/none/{key}'}"},
      {"leases", "xfetch_beta: 1", {}, "CACHE.FETCH leased"},
      {"disk",
       "persist: true",
       {"disk.directory=" + files.path("disk"), "snapshot.file=" + files.path("snapshot"),
        "cache.max_entries=3"}},
      {"bounded", "consistency: bounded"},
  };
}

// A line for Nearside, and what the twin is sent in its place.
struct Line {
  std::string ours;
  std::string theirs = ours;
};

// %k is a string key, which the rule covers three times in four, and %v a value. %o is one such key
// for the whole of a transaction, as a Cluster needs.
class Pipelines {
 public:
  explicit Pipelines(unsigned seed) : random_(seed) {}

  std::vector<Line> next() {
    std::vector<Line> lines;
    for (std::size_t left = 2 + below(8); left > 0; --left) {
      own_key_ = key();
      if (below(5) == 0) {
        add_transaction(lines);
      } else {
        lines.push_back(expand(alone_[below(alone_.size())]));
      }
    }
    return lines;
  }

 private:
  void add_transaction(std::vector<Line>& lines) {
    // The twin would not see a TTL being renewed or a queued write arriving, so it watches a list.
    if (below(3) == 0) lines.push_back({"WATCH {" + own_key_ + "}list"});
    lines.push_back({"MULTI"});
    for (std::size_t left = 1 + below(3); left > 0; --left)
      lines.push_back(expand(queued_[below(queued_.size())]));
    lines.push_back({below(6) > 0 ? "EXEC" : below(2) == 0 ? "DISCARD" : "EXEC x"});
  }

  // "a => b" sends Nearside `a` and the twin `b`, with the same keys and values in turn.
  Line expand(const std::string& pattern) {
    const std::size_t arrow = pattern.find(" => ");
    const std::mt19937 before = random_;
    Line line{fill(pattern.substr(0, arrow))};
    if (arrow == std::string::npos) return line;
    random_ = before;
    line.theirs = fill(pattern.substr(arrow + 4));
    return line;
  }

  std::string fill(const std::string& pattern) {
    Strings parts = words(pattern);
    for (std::string& part : parts) {
      if (part == "%k") part = key();
      if (part == "%o") part = own_key_;
      if (part == "%v") part = repeat(std::to_string(below(1000)), below(2) == 0 ? 1 : 50);
    }
    return fmt::format("{}", fmt::join(parts, " "));
  }

  std::string key() { return (below(4) == 0 ? "plain" : "k") + std::to_string(below(4)); }
  std::size_t below(std::size_t limit) { return random_() % limit; }

  const Strings alone_{"GET %k",
                       "GET %k",
                       "GET %k",
                       "MGET %k %k %k",
                       "MGET %k %k",
                       "EXISTS %k %k",
                       "TYPE %k",
                       "SET %k %v",
                       "SET %k %v",
                       "SETEX %k 9999 %v",
                       "SET %k %v NX",
                       "SET %k %v GET",
                       "MSET %k %v %k %v %k %v",
                       "GETDEL %k",
                       "DEL %k",
                       "UNLINK %k %k",
                       "RPUSH jobs %v",
                       "BLPOP jobs 0.001",
                       "CACHE.GET %k => GET %k",
                       "CACHE.GET %k FRESH => GET %k",
                       "CACHE.SET %k %v => SET %k %v",
                       "CACHE.SET %k %v TAG t => SET %k %v"};
  const Strings queued_{"GET %o",
                        "MGET %o %o",
                        "SET %o %v",
                        "GETSET %o %v",
                        "DEL %o",
                        "MSET %o %v",
                        "CACHE.SET %o %v => SET %o %v",
                        "CACHE.GET %o => GET %o"};
  std::mt19937 random_;
  std::string own_key_;
};

void compare_pipelines(const Nearside& nearside, Redis& twin, unsigned seed) {
  std::vector<std::pair<Conn, Conn>> clients;
  for (const std::string protocol : {"2", "3"}) {
    auto& [ours, theirs] = clients.emplace_back(nearside.connect(), twin.connect());
    ours("HELLO " + protocol);
    theirs("HELLO " + protocol);
  }
  Pipelines pipelines(seed);
  for (std::size_t round = 0; round < 30; ++round) {
    Strings sent;
    Strings for_twin;
    for (const Line& line : pipelines.next()) {
      sent.push_back(line.ours);
      for_twin.push_back(line.theirs);
    }
    auto& [ours, theirs] = clients[round % 2];
    const bool is_pipelined = round % 3 != 0;
    if (is_pipelined) ours.send(sent);
    const Strings expected = theirs.pipeline(for_twin);
    for (std::size_t i = 0; i < sent.size(); ++i) {
      const std::string reply = is_pipelined ? ours.read() : ours(sent[i]);
      if (reply == expected[i]) continue;
      CAPTURE(seed, round, sent, i, sent[i]);
      REQUIRE(printable(reply) == printable(expected[i]));
    }
  }
  CHECK(clients[0].first("CACHE.DRAIN") == ok);
}

void try_each_pair(Deployment::Kind kind) {
  Deployment redis(kind);
  for (Redis* primary : redis.primaries()) (*primary)("CONFIG SET hz 500");  // for BLPOP's timeout
  Redis twin({"--hz", "500"});
  // Its admin port answers the loader's requests with 404.
  const Nearside source(twin.url(), {"admin=127.0.0.1:0"});

  const std::size_t count = features(TempDir(), "").size();
  for (std::size_t first = 0; first < count; ++first) {
    for (std::size_t second = first; second < count; ++second) {
      const TempDir files;
      const std::vector<Feature> all = features(files, source.admin().to_string());
      Feature both = all[first];
      if (second != first) {
        // One rule cannot have these two, so the second covers the other keys.
        const bool are_apart = all[first].name == "write-behind" && all[second].name == "fallback";
        both.rule += (are_apart ? "}, {prefix: plain, " : ", ") + all[second].rule;
        both.settings.insert(both.settings.end(), all[second].settings.begin(),
                             all[second].settings.end());
      }
      both.settings.push_back("rules=[{prefix: k, " + both.rule + "}]");
      CAPTURE(all[first].name, all[second].name);

      for (Redis* primary : redis.primaries()) (*primary)("FLUSHALL");
      twin("FLUSHALL");
      const Nearside nearside(redis.url(), both.settings);
      for (const std::string& line : {all[first].first_command, all[second].first_command}) {
        if (!line.empty()) nearside.connect()(line);
      }
      compare_pipelines(nearside, twin, static_cast<unsigned>(first * count + second));
    }
  }
}

}  // namespace

TEST_CASE("each pair of features leaves one server's replies as they are") {
  try_each_pair(Deployment::Kind::standalone);
}

TEST_CASE("each pair of features leaves a Cluster's replies as they are", "[simulated]") {
  try_each_pair(Deployment::Kind::cluster);
}

}  // namespace nearside::test
