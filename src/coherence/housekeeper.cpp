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
  const auto has_moved = [this](const cache::Entry& entry) {
    return topology_.has_moves_since(entry.filled) && (entry.scope() & cache::local_bit) == 0 &&
           topology_.moved_since(topology_.slot_for(entry.name()), entry.filled);
  };
  // One slice a pass would be too slow just when passes are long and memory is short.
  const Time began = read_clock();
  do {
    store_.tend(read_clock(), has_moved);
  } while (store_.footprint() > ceiling_ && store_.has_work() && read_clock() < began + 2ms);
  if (store_.has_work()) loop_.yield(task_);
}

void Housekeeper::limit_cache(std::size_t bytes) {
  store_.set_ceiling(ceiling_ = bytes);

  if (store_.has_work()) loop_.yield(task_);
}

}  // namespace nearside::core
