#include "nearside/client/reply_queue.hpp"

namespace nearside::core {

void ReplyQueue::append(SharedBytes reply) {
  const Ticket ticket = reserve();
  add_piece(ticket, std::move(reply));
  fill(ticket, "");
}

ReplyQueue::Ticket ReplyQueue::reserve(const Asked& asked, std::string_view key, bool may_last) {
  keys_ += key;
  slots_.push_back({later_moved_ + later_.size(), asked, keys_.size(), may_last});
  if (!may_last) charge_.add(cost_of_place);
  return first_ticket_ + slots_.size() - 1;
}

std::string_view ReplyQueue::key(Ticket ticket) const {
  const std::size_t index = ticket - first_ticket_;
  const std::size_t begin = index == 0 ? 0 : slots_[index - 1].key_end;
  return std::string_view(keys_).substr(begin, slots_[index].key_end - begin);
}

void ReplyQueue::add_piece(Ticket ticket, SharedBytes piece) {
  Slot& slot = slots_[ticket - first_ticket_];
  slot.asked.streamed += piece.view().size();
  slot.has_pieces = true;
  if (is_first(ticket)) {
    ready_.append(piece);
  } else {
    slot_bytes_ += slot.pieces.emplace_back(std::move(piece)).view().size();
  }
}

void ReplyQueue::fill(Ticket ticket, std::string_view bytes) {
  Slot& slot = slots_[ticket - first_ticket_];

  slot.filled = true;
  if (is_first(ticket)) {
    Buffer& out = ready_.tail();
    // One read from a lane can answer thousands of clients, each with a few bytes.
    if (out.empty() && pending() == 1) out.reserve(bytes.size());
    out.append(bytes);
    advance();
  } else {
    slot.bytes = bytes;
    slot_bytes_ += bytes.size();
    charge_.add(bytes.size());
  }
}

void ReplyQueue::advance() {
  while (head_ < slots_.size()) {
    Slot& slot = slots_[head_];
    if (slot.has_pieces) {
      for (const SharedBytes& piece : std::exchange(slot.pieces, {})) {
        slot_bytes_ -= piece.view().size();
        ready_.append(piece);
      }
    }
    if (!slot.filled) break;
    const std::string early = std::move(slot.bytes);
    ready_.tail().append(early);
    slot_bytes_ -= early.size();
    charge_.set(charge_.bytes() - early.size() - (slot.may_last ? 0 : cost_of_place));

    ++head_;
    const std::size_t behind =
        pending() == 0 ? later_.size() : slots_[head_].position - later_moved_;
    if (behind == 0) continue;
    ready_.tail().append(later_.view().substr(0, behind));
    later_.consume(behind);
    later_moved_ += behind;
  }
  if (head_ > 0 && head_ >= pending()) drop_sent_slots();
}

void ReplyQueue::drop_sent_slots() {
  const std::size_t key_bytes = slots_[head_ - 1].key_end;
  keys_.erase(0, key_bytes);
  slots_.erase(slots_.begin(), slots_.begin() + static_cast<std::ptrdiff_t>(head_));
  for (Slot& slot : slots_) slot.key_end -= key_bytes;
  first_ticket_ += std::exchange(head_, 0);
  constexpr std::size_t slots_worth_keeping = 64;
  if (slots_.capacity() > slots_worth_keeping) shrink();
}

void ReplyQueue::shrink() {
  if (!slots_.empty()) return;
  slots_ = std::vector<Slot>();
  keys_.shrink_to_fit();
}

}  // namespace nearside::core
