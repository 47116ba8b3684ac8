#include "nearside/cache/arena.hpp"

#include <bit>
#include <cstring>
#include <new>

namespace nearside::cache {
namespace {

// Up to this size, classes are 8 bytes apart. Above it there are eight for each doubling.
constexpr std::size_t largest_fine = 256;
constexpr std::size_t first_coarse = largest_fine / 8 + 1;

constexpr std::size_t smallest_mapping = 64 << 10;
constexpr std::size_t kept_slack = 32 << 10;

}  // namespace

Arena::Arena() {
  for (std::size_t i = 0; i < classes; ++i)
    arrays_[i].slot_size = i == 0 ? sizeof(Entry) : slot_size(i);
  for (std::size_t i = 0; i < classes; ++i) make_anchor();
}

std::size_t Arena::class_of(std::size_t size) {
  if (size <= largest_fine) return (size + 7) / 8;
  const auto doublings = static_cast<std::size_t>(std::bit_width((size - 1) / largest_fine)) - 1;
  return first_coarse + 8 * doublings + ((size - 1) >> (doublings + 5)) - 8;
}

std::size_t Arena::slot_size(std::size_t size_class) {
  if (size_class < first_coarse) return 8 * size_class;
  const std::size_t step = size_class - first_coarse;
  return (9 + step % 8) << (step / 8 + 5);
}

std::optional<Ref> Arena::allocate(std::size_t size) {
  const std::size_t size_class = class_of(size);
  const Array& array = arrays_[size_class];
  if (array.holes == 0 && array.slots > index_mask) return std::nullopt;
  const Ref ref =
      array.holes > 0 ? take_hole(at(static_cast<Ref>(size_class)).next) : append(size_class);
  auto* entry = new (&at(ref)) Entry();
  entry->next = entry->previous = entry->next_sibling = entry->previous_sibling = ref;
  used_ += array.slot_size;
  return ref;
}

void Arena::free(Ref ref) {
  Array& array = arrays_[ref >> index_bits];
  at(ref).is_hole = true;
  link_before(ref, ref >> index_bits);
  ++array.holes;
  used_ -= array.slot_size;
  holes_ += array.slot_size;
}

Ref Arena::make_anchor() {
  const Ref ref = append(0);
  auto* anchor = new (&at(ref)) Entry();
  anchor->next = anchor->previous = ref;
  return ref;
}

void Arena::link_before(Ref ref, Ref place) const {
  Entry& entry = at(ref);
  entry.next = place;
  entry.previous = std::exchange(at(place).previous, ref);
  at(entry.previous).next = ref;
}

void Arena::unlink(Ref ref) const {
  Entry& entry = at(ref);
  at(entry.previous).next = entry.next;
  at(entry.next).previous = entry.previous;
  entry.next = entry.previous = ref;
}

void Arena::compact(std::size_t bytes, const std::function<void(Ref from, Ref to)>& moving) {
  const std::size_t goal = holes_ - std::min(holes_, bytes);
  while (holes_ > goal) {
    while (arrays_[compacting_].holes == 0) compacting_ = (compacting_ + 1) % classes;
    Array& array = arrays_[compacting_];
    while (array.holes > 0 && holes_ > goal) {
      const auto last = static_cast<Ref>(compacting_ << index_bits | --array.slots);
      if (at(last).is_hole) {
        take_hole(last);
      } else {
        const Ref hole = take_hole(at(static_cast<Ref>(compacting_)).next);
        moving(last, hole);
        move(last, hole);
      }
    }
    trim(array);
  }
}

Ref Arena::append(std::size_t size_class) {
  Array& array = arrays_[size_class];
  const std::size_t end = (std::size_t{array.slots} + 1) * array.slot_size;
  if (end > array.memory.size())
    array.memory.resize(std::bit_ceil(std::max(end, smallest_mapping)));
  array.touched = std::max(array.touched, end);
  return static_cast<Ref>(size_class << index_bits | array.slots++);
}

Ref Arena::take_hole(Ref hole) {
  Array& array = arrays_[hole >> index_bits];
  unlink(hole);
  --array.holes;
  holes_ -= array.slot_size;
  return hole;
}

void Arena::move(Ref from, Ref to) const {
  Entry& entry = at(to);
  std::memcpy(static_cast<void*>(&entry), &at(from), at(from).size());
  for (Ref* link : {&entry.next, &entry.previous, &entry.next_sibling, &entry.previous_sibling}) {
    if (*link == from) *link = to;
  }
  at(entry.next).previous = at(entry.previous).next = to;
  at(entry.next_sibling).previous_sibling = at(entry.previous_sibling).next_sibling = to;
}

void Arena::trim(Array& array) {
  const std::size_t end = array.slots * array.slot_size;
  if (array.touched - end < kept_slack) return;
  array.memory.release(end, array.touched);
  array.touched = end;
  const std::size_t enough = std::bit_ceil(std::max(2 * end, smallest_mapping));
  if (array.memory.size() > enough) array.memory.resize(enough);
}

}  // namespace nearside::cache
