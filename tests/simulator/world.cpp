#include "simulator/world.hpp"

#include <stdexcept>
#include <utility>

#include "simulator/network.hpp"

namespace nearside::sim {
namespace {

World* the_world = nullptr;

}  // namespace

void Alarm::set(Time due) {
  unlink();
  if (due == never) return;
  due_ = std::max(due, now());
  world().alarms_.insert(*this);
}

SimulatedMachine::SimulatedMachine(Random random, Duration pace, Time& busy_until)
    : random_(random),
      hash_seed_(random_.next() | 1),
      pace_(pace),
      busy_until_(busy_until),
      log_([this](std::string_view line) { write(line); }) {}

Time SimulatedMachine::now() const {
  return std::max(sim::now(), busy_until_);
}

Duration SimulatedMachine::since_1970() const {
  return World::unix_time_at_0 + now().time_since_epoch();
}

void SimulatedMachine::fill_at_random(std::span<unsigned char> bytes) const {
  for (unsigned char& byte : bytes) byte = static_cast<unsigned char>(random_.next());
}

World::World(std::uint64_t seed) : random_(seed), machine_(random_.for_part("machine"), {}, now_) {
  if (the_world != nullptr) throw std::logic_error("there is a simulated world already");
  the_world = this;
  outer_ambient_ = std::exchange(ambient, {});
  ambient.machine = &machine_;
  network_ = std::make_unique<Network>();

  // Only one process runs at a time, and turns pass three times as fast on a single core.
  sched_getaffinity(0, sizeof(outer_cores_), &outer_cores_);
  cpu_set_t one{};
  CPU_SET(static_cast<std::size_t>(sched_getcpu()), &one);
  sched_setaffinity(0, sizeof(one), &one);
}

World::~World() {
  while (!alarms_.empty()) {
    Alarm& alarm = *alarms_.begin();
    alarm.unlink();
    if (alarm.is_worlds_) delete &alarm;
  }
  network_.reset();
  ambient = outer_ambient_;
  sched_setaffinity(0, sizeof(outer_cores_), &outer_cores_);
  the_world = nullptr;
}

World* World::current() {
  return the_world;
}

World& world() {
  if (the_world == nullptr) throw std::logic_error("this test needs the tag [simulated]");
  return *the_world;
}

void World::at(Time due, std::function<void()> work) {
  if (due == never) return;
  auto* alarm = new Alarm(std::move(work));
  alarm->is_worlds_ = true;
  alarm->set(due);
}

void World::ring_next() {
  if (alarms_.empty()) throw std::runtime_error("all simulated code waits for ever");
  Alarm& alarm = *alarms_.begin();
  alarm.unlink();
  now_ = alarm.due_;
  const std::unique_ptr<Alarm> owned(alarm.is_worlds_ ? &alarm : nullptr);
  alarm.ring_();
}

void Bell::wait(Time deadline) {
  Actor* const actor = world().running_;
  bool is_awake = false;
  const auto waiter =
      std::make_unique<Waiter>([&] { actor != nullptr ? actor->resume() : void(is_awake = true); });
  waiter->alarm.set(deadline);
  waiters_.push_back(*waiter);
  if (actor != nullptr) return actor->suspend();
  while (!is_awake) world().ring_next();
}

void Bell::ring() {
  for (; !waiters_.empty(); waiters_.pop_front()) waiters_.front().alarm.set_by(now());
}

void sleep_until(Time then) {
  Bell().wait(then);
}

}  // namespace nearside::sim
