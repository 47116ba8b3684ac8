#include "seeds/run.hpp"

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "seeds/client.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

// The log of a sidecar or of a server. A line without a time goes with the one before it.
void remark_on_log(Run& run, const std::string& name, const std::string& log, const char* format) {
  Time time = sim::World::beginning;
  for (const std::string& line : Strings(absl::StrSplit(log, '\n', absl::SkipEmpty()))) {
    std::tm date{};
    const std::size_t start = format[1] == 'Y' ? 0 : line.find(' ') + 1;
    const char* rest = strptime(line.c_str() + start, format, &date);
    if (rest != nullptr)
      time = Time(1s * timegm(&date) + 1ms * std::stoi(rest) - sim::World::unix_time_at_0);
    run.remark(
        fmt::format("{} logs: {}", name, rest != nullptr ? std::strchr(rest, ' ') + 1 : line), {},
        time);
  }
}

}  // namespace

Run::Run(const Plan& its_plan, Detail detail, Result& its_result)
    : plan(its_plan), result(its_result), world(plan.seed), detail_(detail) {
  world.network().on_link = std::bind_front(&Run::shape, this);
}

void Run::shape(sim::Link& link) {
  const std::array hosts{link.end(sim::Link::caller).host(), link.end(sim::Link::callee).host()};
  const bool is_upstream = hosts[0].starts_with("sidecar") && hosts[1] != "origin";
  if (is_upstream || hosts[0].starts_with("direct")) link.weather = plan.to_redis;
  if (is_upstream && ++links_ % 3 == 0) link.weather.latency += plan.detour;
  if (hosts[0].starts_with("client")) link.weather = plan.to_clients;
  if (detail_ == Detail::bytes && (is_upstream || hosts[1].starts_with("sidecar"))) {
    const int port = link.end(sim::Link::caller).address().port;
    link.tap = [this, hosts, port](sim::Link::Side from, std::span<char> bytes) {
      remark(fmt::format("  {}:{} {} {} ({}) {}", hosts[0], port,
                         from == sim::Link::caller ? "->" : "<-", hosts[1], bytes.size(),
                         abridged({bytes.data(), bytes.size()}, 600)));
    };
  }
  if (is_upstream && plan.sabotage) plan.sabotage(link);
}

void Run::remark(std::string text, std::string key, Time time) {
  if (takes_remarks()) result.remarks.push_back({time, std::move(key), std::move(text)});
}

Spell& Run::begin_spell(Trouble trouble, int pod) {
  return history.spells.emplace_back(Spell{trouble, sim::now(), never, pod});
}

void Run::strike(const Plan::FaultPlan& planned) {
  sim::Random random = world.random().for_part("fault", planned.number);
  const Fault& fault = *planned.fault;
  // The first sidecar has the clients that try the features.
  const std::size_t sidecar = random.one_in(3) ? 0 : random.below(plan.sidecars);
  bool is_link_struck = false;
  bool& is_struck = fault.place == Fault::Place::servers   ? are_servers_struck_
                    : fault.place == Fault::Place::sidecar ? pods[sidecar].is_struck
                                                           : is_link_struck;
  if (!mended_.wait_until([&] { return !is_struck; }, end_) || !goes_on()) return;
  is_struck = true;
  const std::string place =
      fault.place == Fault::Place::servers ? "" : fmt::format(", sidecar {}", sidecar);
  remark(fmt::format("fault {} begins: {}{}", planned.number, fault.name, place));
  if (fault.strike({*this, random, sidecar})) {
    ++result.faults;
    ++result.tally[fmt::format("fault: {}", fault.name)];
  }
  remark(fmt::format("fault {} ends: {}{}", planned.number, fault.name, place));
  is_struck = false;
  mended_.ring();
}

void Run::act() {
  const Time start = sim::now();
  end_ = start + plan.length;
  for (const Plan::ClientPlan& planned : plan.clients) {
    actors_.emplace_back([this, &planned] {
      Client client(*this, planned);
      planned.habit->act(client);
    });
  }
  for (const Plan::FaultPlan& planned : plan.faults) {
    sim::sleep_until(start + planned.after);
    actors_.emplace_back([this, &planned] { strike(planned); });
  }
  for (sim::Actor& actor : actors_) {
    if (!actor.join(end_ + 5min)) throw std::runtime_error("a client or a fault does not end");
  }
}

void Run::conclude() {
  check_recovery(*this);
  for (const auto& last_check : std::exchange(board.last_checks, {})) last_check();
  check_rest(*this);
  for (const Event& append : history.appends) {
    if (history.final_logs.contains(append.key)) continue;
    const bool is_list = append.key.starts_with("list:");
    const std::string reply = servers->owner_of(append.key)(
        is_list ? Strings{"LRANGE", append.key, "0", "-1"} : Strings{"GET", append.key});
    if (resp::is_error(reply)) throw std::runtime_error("Redis does not give a log: " + reply);
    history.final_logs[append.key] = log_in(reply);
  }
  for (Pod& pod : pods) pod.stop();
}

void Run::play() {
  try {
    servers.emplace(plan);
    while (pods.size() < plan.sidecars + (plan.has(Feature::read_only_sidecar) ? 1U : 0U))
      pods.emplace_back(plan, pods.size(), servers->url(), origin.address(), history);
    act();
    conclude();
    result.broken = check(history, plan);
  } catch (const std::exception& error) {
    result.broken = {
        {fmt::format("Liveness: {}", error.what()), {directly, sim::now(), sim::now()}}};
  }
  actors_.clear();
  board.last_checks.clear();
  result.length = sim::now() - sim::World::beginning;
  for (std::size_t i = 0; takes_remarks() && i < pods.size(); ++i)
    remark_on_log(*this, fmt::format("sidecar {}", i), pods[i].log(), "%Y-%m-%dT%H:%M:%S.");
  if (detail_ != Detail::bytes || !servers) return;
  for (const std::deque<Node>* nodes : {&servers->nodes(), &servers->sentinels()}) {
    for (const Node& node : *nodes)
      remark_on_log(*this, node.process().name(), node.process().output(), "%d %b %Y %H:%M:%S.");
  }
}

Result simulate(const Plan& plan, Detail detail) {
  Result result;
  Run(plan, detail, result).play();
  result.remarks.sort([](const Remark& a, const Remark& b) { return a.time < b.time; });
  return result;
}

}  // namespace nearside::seeds
