// How a connection takes large frames within the memory budget: in pieces if somebody will have
// them so, and otherwise whole, when there is room.
#include "nearside/connection/connection.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {

void Connection::pause_reading(bool paused) {
  if (std::exchange(is_paused_, paused) != paused) update_reading();
}

// Time in which Nearside does not read is not held against Redis.
void Connection::update_reading() {
  const bool reads = !is_paused_ && !awaits_memory_;
  stream_.want_read(reads);
  if (!reads || is_idle()) return;
  progressed_ = read_clock();
  start_timers();
}

// A lane cannot stop for one client. It pauses when the whole budget is overdrawn.
bool Connection::may_read() {
  const bool is_in_flood = std::exchange(last_read_, 0) >= memory::large;
  if (!is_in_flood || login_.role != Role::lane || !node_.budget()->must_pause(memory_task_))
    return true;
  awaits_memory_ = true;
  update_reading();
  return false;
}

void Connection::on_memory() {
  awaits_memory_ = false;
  read_frames(read_clock());
  update_reading();
}

Connection::Intake Connection::take_large(const LargeFrame& frame) {
  constexpr std::size_t free_on_lane = 2 << 20;  // there are few lanes, and all wait for them
  memory::Budget& budget = *node_.budget();
  const bool is_lane = login_.role == Role::lane;
  const bool is_push = is_idle() || requests_.front()->sent == never ||
                       (observer_ != nullptr && observer_->may_be_push(frame.head));
  // Redis 6 puts invalidations inside arrays, where they would be passed on or dropped.
  const bool may_split = !is_lane || frame.head[0] == '$' || node_.version >= 700;
  if (may_split && !is_push) pieces_ = requests_.front()->on_large_reply(frame);
  if (is_push && observer_ != nullptr) pieces_ = observer_->on_large_push(frame);

  if (!pieces_) {
    if (frame.is_whole || (is_lane && frame.least_size <= free_on_lane)) return Intake::whole;
    // The length of an array is not known. Those that grow bit by bit could wait for each other.
    const std::size_t size =
        std::max<std::size_t>(frame.least_size, frame.head[0] == '$' ? 0 : 1 << 20);
    using Claim = memory::Claim;
    const Claim::Answer answer =
        size > budget.shares().largest_whole()
            ? Claim::Answer::refused
            : claim_.ask(budget, budget.claim_for_whole(size), memory_task_,
                         is_lane ? Claim::Turn::first : Claim::Turn::last);
    if (answer == Claim::Answer::granted) return Intake::whole;
    if (answer == Claim::Answer::wait) {
      awaits_memory_ = true;
      update_reading();
      return Intake::not_now;
    }
    if (is_push || !may_split) {
      close("there is no room for a reply within the memory limit (limits.memory)");
      return Intake::not_now;
    }
    pieces_ = std::make_unique<Pieces>(resp::error(budget.reply_too_large()));
  }
  are_pieces_a_push_ = is_push;
  piece_scanner_ = {};
  scanner_ = {};
  claim_.release();
  return Intake::in_pieces;
}

// True if the frame has ended, and the connection is still open.
bool Connection::take_piece(Time now) {
  const std::size_t size = piece_scanner_.skip(input_.view());
  if (piece_scanner_.is_invalid()) {
    break_down("the server's reply is not RESP", false);
    return false;
  }
  if (piece_scanner_.has_stray_push() && login_.role == Role::lane) {
    close("an invalidation came inside a large reply");
    return false;
  }
  if (!are_pieces_a_push_) progressed_ = now;
  pieces_->take(input_.view().substr(0, size), piece_scanner_.is_done());
  input_.consume(size);
  if (!piece_scanner_.is_done()) return false;

  const std::unique_ptr<Pieces> pieces = std::move(pieces_);
  if (!are_pieces_a_push_) {
    node_.note_reply(now, std::nullopt);
    on_frame(pieces->stand_in());
  }
  return stream_.is_open();
}

}  // namespace nearside::upstream
