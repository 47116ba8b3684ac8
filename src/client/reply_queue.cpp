#include "nearside/client/reply_queue.hpp"

namespace nearside::core {

ReplyQueue::Ticket ReplyQueue::reserve(Time asked) {
  slots_.push_back({later_moved_ + later_.size(), asked});
  return first_ticket_ + slots_.size() - 1;
}

Time ReplyQueue::fill(Ticket ticket, std::string_view bytes) {
  const std::size_t index = ticket - first_ticket_;
  const Time asked = slots_[index].asked;
  slots_[index].filled = true;
  if (index == head_) {
    ready_.append(bytes);
    advance();
  } else {
    slots_[index].bytes = bytes;
    slot_bytes_ += bytes.size();
  }
  return asked;
}

void ReplyQueue::advance() {
  while (head_ < slots_.size() && slots_[head_].filled) {
    if (!slots_[head_].bytes.empty()) {
      const std::string early = std::move(slots_[head_].bytes);
      ready_.append(early);
      slot_bytes_ -= early.size();
    }
    ++head_;
    const std::size_t behind =
        pending() == 0 ? later_.size() : slots_[head_].position - later_moved_;
    if (behind == 0) continue;
    ready_.append(later_.view().substr(0, behind));
    later_.consume(behind);
    later_moved_ += behind;
  }
  if (head_ < pending()) return;
  slots_.erase(slots_.begin(), slots_.begin() + static_cast<std::ptrdiff_t>(head_));
  first_ticket_ += head_;
  head_ = 0;
  constexpr std::size_t slots_worth_keeping = 64;
  if (slots_.empty() && slots_.capacity() > slots_worth_keeping) slots_.shrink_to_fit();
}

}  // namespace nearside::core
