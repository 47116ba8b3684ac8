// nearside --diagnose. It changes nothing in Redis.
#include <csignal>
#include <iostream>

#include <fmt/ranges.h>

#include "nearside/app/embedded_redis.hpp"
#include "nearside/app/serve.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::app {
namespace {

using upstream::Topology;

struct Right {
  std::string_view rule;  // as ACL SETUSER takes it
  std::vector<std::string_view> test;
  std::string_view purpose;
};

const std::vector<Right> common_rights{
    {"+client|tracking", {"CLIENT", "TRACKING", "on"}, "caching"},
    {"+pttl", {"PTTL", "nearside:diagnose"}, "caching"},
    {"+ping", {"PING"}, "heartbeats"},
    {"+acl|getuser",
     {"ACL", "GETUSER", "nearside:diagnose"},
     "noticing changed rights, the bloom filter and write-behind"},
    {"+info", {"INFO", "memory"}, "the bloom filter, and telling Redis of hot keys"},
    {"+touch", {"TOUCH", "nearside:diagnose"}, "telling Redis of hot keys"},
    {"+command|info", {"COMMAND", "INFO", "get"}, "modules' commands"}};
const std::vector<Right> hash_rights{
    {"+hpttl", {"HPTTL", "nearside:diagnose", "FIELDS", "1", "f"}, "caching hash fields"},
    {"+object|encoding", {"OBJECT", "ENCODING", "nearside:diagnose"}, "caching whole hashes"},
    {"+eval_ro", {"EVAL_RO", "return 1", "0"}, "caching large hashes"}};
const std::vector<Right> cluster_rights{
    {"+cluster|slots", {"CLUSTER", "SLOTS"}, "the slot map"},
    {"+cluster|info", {"CLUSTER", "INFO"}, "the slot map"},
    {"+cluster|nodes", {"CLUSTER", "NODES"}, "caching missing keys"}};

class Diagnosis {
 public:
  explicit Diagnosis(const config::Settings& settings)
      : settings_(settings), proxy_(loop_, settings) {}

  bool run() {
    say("upstream", settings_.upstream.url.to_string());
    upstream::Lane* lane = connect();
    if (lane == nullptr) return false;
    describe_server(*lane);
    check_rights(*lane);
    return list_rules(*lane);
  }

 private:
  static void say(std::string_view name, std::string_view text) {
    std::cout << fmt::format("{:<12}{}\n", name, text);
  }

  void run_until(const std::function<bool()>& is_done) {
    const Time deadline =
        read_clock() + settings_.upstream.connect_timeout + settings_.upstream.timeout;
    while (!is_done() && read_clock() < deadline) loop_.run_once();
  }

  upstream::Lane* connect() {
    Topology& topology = proxy_.topology();
    upstream::Identity& identity = *proxy_.identities().initial();
    const auto lane = [&]() -> upstream::Lane& {
      return identity.lane(topology.home(), settings_.upstream.url.database);
    };
    const auto has_failed = [&] {
      return !topology.primaries().empty() && lane().connection().failed() != long_ago;
    };
    run_until([&] {
      return (topology.is_ready() && lane().connection().is_open()) || topology.is_unreachable() ||
             has_failed();
    });
    if (topology.is_ready() && lane().connection().is_open()) return &lane();

    const auto failure = topology.failure_since(long_ago);
    say("connection", has_failed() ? "failed: " + lane().connection().last_cause()
                      : failure    ? "failed: " + printable(resp::text_of(failure->reply))
                                   : "failed: no answer");
    if (identity.is_locked_out())
      say("", "Redis wants a login. Put one in upstream.url to see what that user gets.");
    return nullptr;
  }

  std::string ask(upstream::Lane& lane, resp::Args words) {
    const auto reply = std::make_shared<std::string>();
    const auto done = [reply](const upstream::Query::Replies& replies, Time /*sent*/) {
      *reply = replies.empty() ? "-ERR the connection was lost\r\n" : replies[0];
    };
    lane.connection().send(std::make_unique<upstream::Query>(1, done)).append(resp::command(words));
    run_until([&] { return !reply->empty(); });
    return *reply;
  }

  void describe_server(upstream::Lane& lane) {
    const Topology& topology = proxy_.topology();
    const upstream::ServerFacts& facts = lane.connection().facts();
    say("server", facts.server.empty() ? "unknown, as it has no HELLO" : facts.server);
    const std::string lone = facts.is_replica ? "one server, a replica" : "one server, a primary";
    say("topology", topology.is_cluster()
                        ? fmt::format("a Cluster of {} primaries", topology.primaries().size())
                    : topology.mode() == Topology::Mode::sentinel
                        ? "Sentinel, with the primary at " + lane.node().name()
                        : lone);
    Duration best = Duration::max();
    for (int i = 0; i < 5; ++i) {
      const Time began = read_clock();
      ask(lane, std::array<std::string_view, 1>{"PING"});
      best = std::min(best, read_clock() - began);
    }
    say("round trip",
        fmt::format("{:.2f} ms", std::chrono::duration<double, std::milli>(best).count()));
    say("TLS", settings_.upstream.url.tls ? "on, and the certificate is verified" : "off");
    say("tracking", lane.caches() ? "works" : "does not work: " + lane.uncached_reason());
  }

  void check_rights(upstream::Lane& lane) {
    std::vector<Right> rights = common_rights;
    if (lane.connection().facts().expires_hash_fields)
      rights.insert(rights.end(), hash_rights.begin(), hash_rights.end());
    if (proxy_.topology().is_cluster())
      rights.insert(rights.end(), cluster_rights.begin(), cluster_rights.end());
    std::vector<std::string_view> missing;
    for (const Right& right : rights) {
      const std::string reply = ask(lane, right.test);
      // A refusal of the key is no matter: it shows that the command itself is allowed.
      const bool is_refused =
          reply.starts_with("-NOPERM") && reply.find("to run the") != std::string::npos;
      if (!is_refused && !reply.starts_with("-ERR unknown")) continue;
      if (is_refused) missing.push_back(right.rule);
      say(is_refused ? "missing" : "absent",
          fmt::format("{}, for {}", is_refused ? right.rule : right.rule.substr(1), right.purpose));
      if (right.rule == "+pttl") lane.note_ttl_refused(resp::text_of(reply));
    }
    say("rights", missing.empty() ? "none is missing"
                                  : fmt::format("grant them with: ACL SETUSER {} {}",
                                                printable(lane.connection().login().user()),
                                                fmt::join(missing, " ")));
  }

  bool list_rules(const upstream::Lane& lane) const {
    bool caches_any = false;
    for (const config::Rule& rule : settings_.rules.all()) {
      const std::string keys = rule.prefix.empty()
                                   ? (settings_.rules.all().size() > 1 ? "other keys" : "all keys")
                                   : fmt::format("keys under '{}'", printable(rule.prefix));
      caches_any = caches_any || lane.caches(rule);
      say(lane.caches(rule) ? "cached" : "not cached",
          lane.caches(rule)
              ? fmt::format("{}, with consistency: {}", keys, config::name_of(rule.consistency))
              : keys + (rule.cache ? "" : ", by cache: false"));
    }
    if (lane.connection().facts().is_dragonfly)
      say("not cached", "hashes and sets, whose members can expire unannounced");
    if (!caches_any && lane.caches({.prefix = "", .consistency = config::Consistency::ttl}))
      say("", "A rule with consistency: ttl would cache without tracking.");
    return caches_any;
  }

  const config::Settings& settings_;
  net::Loop loop_;
  core::Proxy proxy_;
};

}  // namespace

int diagnose(config::Settings settings) {
  log::configure(log::Level::error, settings.log_format);
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  std::optional<EmbeddedRedis> embedded;
  if (settings.upstream.url.embedded)
    settings.upstream.url.addresses = {embedded.emplace().address()};
  const bool is_held_back = settings.rules.most_cautious_mode() != config::Mode::serve;
  for (const config::Rule& rule : settings.rules.all())
    settings.rules.add(rule.prefix).mode = config::Mode::serve;
  settings.rules.limit_mode(config::Mode::serve);
  const bool works = Diagnosis(settings).run();
  if (is_held_back)
    std::cout << "This is for mode: serve. The settings hold some or all keys in observe or off.\n";
  std::cout << (works ? "Caching will work.\n" : "Caching will not work.\n");
  return works ? 0 : 1;
}

}  // namespace nearside::app
