#include "nearside/coherence/housekeeper.hpp"

#include "nearside/base/log.hpp"

namespace nearside::core {

using namespace std::chrono_literals;

Housekeeper::Housekeeper(net::Loop& loop, cache::Store& store, const upstream::Topology& topology)
    : loop_(loop),
      store_(store),
      topology_(topology),
      task_([this] { work(); }),
      timer_(loop, [this] { on_tick(); }) {
  timer_.start(0s);
}

void Housekeeper::on_tick() {
  log::report_repeats();
  work();
  timer_.start(100ms);
}

void Housekeeper::work() {
  store_.tend(read_clock(), [this](const cache::Entry& entry) {
    return topology_.has_moves_since(entry.filled) && (entry.scope() & cache::local_bit) == 0 &&
           topology_.moved_since(topology_.slot_for(entry.name()), entry.filled);
  });
  if (store_.has_work()) loop_.yield(task_);
}

void Housekeeper::limit_cache(std::size_t bytes) {
  store_.set_ceiling(bytes);
  if (store_.has_work()) loop_.yield(task_);
}

}  // namespace nearside::core
