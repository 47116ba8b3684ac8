#include "seeds/pod.hpp"

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/units.hpp"
#include "nearside/resp/reader.hpp"
#include "support/keys.hpp"

namespace nearside::seeds {

using namespace std::chrono_literals;

Pod::Pod(const Plan& plan, std::size_t index, std::string upstream, const config::Address& origin,
         History& history)
    : plan_(plan),
      index_(index),
      upstream_(std::move(upstream)),
      origin_(origin),
      history_(history),
      random_(sim::world().random().for_part("pod", index)),
      address_{"127.0.0.1", static_cast<std::uint16_t>(6380 + index)},
      disk_(random_.for_part("disk")) {
  change_settings();
  start();
}

std::string Pod::rules() {
  Strings rules{
      fmt::format("prefix: '', consistency: {}, max_age: {}, not_found_ttl: {}", plan_.consistency,
                  random_.pick({"5m", "5m", "700ms"}), random_.pick({"30s", "30s", "300ms"})),
      "prefix: 'strict:', consistency: strict", "prefix: 'linked:', del_invalidates: true"};
  if (random_.one_in(4)) rules.emplace_back("prefix: 'warm:', warm: true, max_entries: 40");
  if (plan_.has(Feature::bloom))
    rules.emplace_back("prefix: 'rare:', bloom: {expected_keys: 1000}");
  if (plan_.has(Feature::codecs)) {
    rules.push_back(
        fmt::format("prefix: 'packed:', compress: {}, compress_above: 64, encrypt: true",
                    random_.pick({"lz4", "zstd", "gzip"})));
  }
  if (plan_.has(Feature::write_behind) && may_write()) {
    rules.insert(rules.end(), {"prefix: 'deferred:', durability: deferred",
                               "prefix: 'eventual:', durability: eventual"});
  }
  if (plan_.has(Feature::ttl_rules) && may_write()) {
    rules.insert(rules.end(), {"prefix: 'timed:', ttl: 1h, ttl_jitter: 0.1, sliding_ttl: 1h",
                               "prefix: 'new:', fallback_prefix: 'old:'"});
  }
  if (plan_.has(Feature::loader) && may_write()) {
    rules.push_back(fmt::format("prefix: 'loaded-', ttl: 1h, loader: {{url: 'http://{}/{{key}}'}}",
                                origin_.to_string()));
  }
  return fmt::format("[{{{}}}]", fmt::join(rules, "}, {"));
}

void Pod::change_settings() {
  files_.write(
      "nearside.yaml",
      fmt::format("cache: {{mode: {}, policy: {}, max_memory: {}, max_entries: {}, "
                  "max_entry_size: {}, verify: {}}}\nrules: {}\n",
                  random_.one_in(12) ? random_.pick({"observe", "off"}) : "serve",
                  random_.pick({"auto", "auto", "lru", "lfu", "fifo", "arc", "s3fifo", "tinylfu"}),
                  random_.pick({"2MiB", "8MiB"}), random_.pick({0, 0, 60, 200}),
                  random_.pick({"1MiB", "64KiB"}), random_.pick({0.0, 0.05}), rules()));
}

void Pod::start() {
  if (process_) {
    check_ended();
    earlier_log_ += process_->output();
  }
  Strings settings{"listen=" + address_.to_string(),
                   "admin=off",
                   "upstream.url=" + upstream_,
                   "upstream.timeout=" + config::format_duration(plan_.timeout),
                   "upstream.patience=20s",
                   "cache.max_staleness=" + config::format_duration(plan_.max_staleness),
                   "shutdown.grace=300ms",
                   fmt::format("limits.memory={}", plan_.memory_limit)};
  const auto add_for = [&](Feature feature, const Strings& more) {
    if (plan_.has(feature)) settings.insert(settings.end(), more.begin(), more.end());
  };
  add_for(Feature::disk_tier, {"disk.directory=/tier", "disk.max_size=256KiB"});
  add_for(Feature::snapshot, {"snapshot.file=/saved/snapshot"});
  if (may_write())
    add_for(Feature::write_behind, {"write_behind.directory=/log", "write_behind.max_size=4MiB"});
  add_for(Feature::codecs, {test::key_setting('a')});
  add_for(Feature::split, {"upstream.cross_slot=split"});
  if (!may_write()) settings.emplace_back("upstream.read_only=true");
  settings.insert(settings.end(), plan_.more_settings.begin(), plan_.more_settings.end());

  config::Sources sources{{}, files_.path("nearside.yaml"), {}, {}};
  for (const std::string& setting : settings) {
    const std::size_t equals = setting.find('=');
    sources.flags.push_back({"--set", setting.substr(0, equals), setting.substr(equals + 1)});
  }
  process_.reset();
  disk_.power_on();
  process_ = std::make_unique<sim::Sidecar>(fmt::format("sidecar {}.{}", index_, ++starts_),
                                            sources, disk_);
  sim::sleep_for(1ms);
  if (process_->has_exited())
    throw std::runtime_error("a sidecar does not start: " + process_->output());
}

void Pod::stop() {
  if (process_->has_exited()) return check_ended();
  process_->signal(SIGTERM);
  check_ended();
}

void Pod::check_ended() {
  const auto report = [&](const std::string& what) {
    history_.report(fmt::format("{} ({})", what, process_->name()),
                    {via(), sim::now(), sim::now()});
  };
  const int exit_code = process_->wait();
  const std::string log = process_->output();
  if (exit_code != 0 && exit_code != 128 + SIGKILL)
    return report(fmt::format("Liveness: exit code {}", exit_code));
  if (process_->bytes_in_transit() != 0) report("Bounded: bytes in transit were never given back");
  if (plan_.memory_limit != 0 && process_->peak_memory() > plan_.memory_limit)
    report(fmt::format("Bounded: it took {} KiB", process_->peak_memory() >> 10));
  if (has_text(log, "differed from Redis")) report("Verify: a hit differed from Redis");
  if (has_text(log, "job failed") || has_text(log, "keeping the old settings"))
    report("Transparent: an error in the log");
}

std::map<std::string, std::int64_t> Pod::stats() const {
  std::map<std::string, std::int64_t> figures;
  const std::string reply = Peer("admin", address_).call({"CACHE.STATS"});
  for (const std::string& line :
       Strings(absl::StrSplit(std::string(resp::text_of(reply)), "\r\n"))) {
    const std::size_t colon = line.find(':');
    if (const auto number = parse_integer(line.substr(colon + 1)))
      figures[line.substr(0, colon)] = *number;
  }
  return figures;
}

void Origin::serve() {
  for (;;) {
    const std::shared_ptr<sim::Line> call = door_.accept();
    calls_.remove_if(std::mem_fn(&sim::Actor::is_done));
    calls_.emplace_back([call] { answer(*call); });
  }
}

void Origin::answer(sim::Line& call) {
  std::string request;
  while (!request.ends_with("\r\n\r\n")) {
    if (call.read(request, sim::now() + 30s) != sim::Line::Read::some) return;
  }
  const std::string key = request.substr(5, request.find(' ', 5) - 5);
  call.write(fmt::format("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{}", key.size(), key),
             never);
}

}  // namespace nearside::seeds
