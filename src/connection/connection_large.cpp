// How a connection reads within the memory budget. It takes a large frame in pieces if somebody
// will have it so, and otherwise whole, when there is room.
#include "nearside/connection/connection.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {

struct Connection::Room {
  Room(Connection& connection, std::function<bool()> has_room)
      : line(connection.node_.loop(), std::move(has_room)), progress([this, &connection] {
          line.note_room();
          if (!line.empty()) connection.wait_for_progress(progress);
        }) {}

  net::Turnstile line;
  net::Task progress;
};

void Connection::wait_for_room(net::Task& task, std::function<bool()> has_room) {
  if (!room_) room_ = std::make_shared<Room>(*this, std::move(has_room));
  room_->line.add(task);
  wait_for_progress(room_->progress);
}

// For news that concerns even those who would find no room.
void Connection::wake_all() {
  node_.loop().wake(waiting_);
  if (room_) room_->line.wake_all();
}

void Connection::pause_reading(bool paused) {
  if (std::exchange(is_paused_, paused) == paused) return;
  if (paused && !awaits_memory_ && claim_.purpose() == memory::Purpose::relay) claim_.release();
  update_reading();
}

// Time in which Nearside does not read is not held against Redis.
void Connection::update_reading() {
  const bool reads = !is_paused_ && !awaits_memory_;
  stream_.want_read(reads);
  if (!reads || is_idle()) return;
  progressed_ = read_clock();
  start_timers();
}

// 0 if it must wait.
std::size_t Connection::readable_size(std::size_t most) {
  memory::Budget* budget = node_.budget();
  if (budget == nullptr) return most;
  // A lane cannot stop for one client. It pauses when the whole budget is overdrawn.
  if (login_.role == Role::lane) {
    const bool is_in_flood = std::exchange(last_read_, 0) >= memory::large;
    if (!is_in_flood || !budget->must_pause(memory_task_))
      return budget->is_overdrawn() ? std::min(most, 2 * memory::large) : most;
    await_memory();
    return 0;
  }
  if (!is_open()) budget->note_new_connection();
  const bool has_relay_claim = claim_.granted() > 0 && claim_.purpose() == memory::Purpose::relay;
  if (has_relay_claim) node_.loop().defer(memory_task_);
  if (!is_lent_ || (claim_.granted() > 0 && !has_relay_claim)) return most;
  if (!is_open() || (!budget->is_tight() && !has_relay_claim))
    return std::min(most, budget->read_size());

  if (observer_ != nullptr) observer_->before_tight_read();
  if (!is_paused_ && claim_.ask(*budget, memory::large, memory_task_, memory::Purpose::relay) ==
                         memory::Claim::Answer::wait) {
    memory_task_.unlink();
    await_memory();
    return 0;
  }
  node_.loop().defer(memory_task_);
  return is_paused_ ? 0 : relay_size();
}

// A part of a frame would be held for as long as its client does not read. So the read ends where a
// frame does, if it can.
std::size_t Connection::relay_size() {
  if (stream_.tls() != nullptr || raw_) return memory::large;
  Buffer seen;
  seen.append(input_.view());
  stream_.peek(seen, memory::large);
  std::size_t end = 0;
  if (pieces_) {
    resp::PieceScanner rest = piece_scanner_;
    end = rest.skip(seen.view());
  } else {
    resp::ReplyScanner scanner;
    while (end < seen.size() && scanner.scan(seen.view().substr(end)) == resp::Scan::complete)
      end += scanner.size();
  }
  return end > input_.size() ? end - input_.size() : memory::large;
}

void Connection::await_memory() {
  awaits_memory_ = true;
  update_reading();
}

// A claim for one read lasts until the end of the pass in which that read is made.
void Connection::on_memory() {
  const bool has_waited = std::exchange(awaits_memory_, false);
  if (claim_.purpose() == memory::Purpose::relay && (!has_waited || is_paused_)) claim_.release();
  if (!has_waited) {
    input_.shrink();
    return;
  }
  read_frames(read_clock());
  update_reading();
}

// Nothing if there is no room, and will be none.
std::optional<Connection::Intake> Connection::claim_whole(std::size_t size,
                                                          memory::Purpose purpose) {
  memory::Budget& budget = *node_.budget();
  if (claim_.purpose() == memory::Purpose::relay) claim_.release();
  if (size > budget.shares().largest_whole()) return std::nullopt;
  const auto answer = claim_.ask(budget, budget.claim_for_whole(size), memory_task_, purpose);
  if (answer == memory::Claim::Answer::refused) return std::nullopt;
  if (answer == memory::Claim::Answer::granted) return Intake::whole;
  memory_task_.unlink();
  await_memory();
  return Intake::not_now;
}

Connection::Intake Connection::take_large(const LargeFrame& frame) {
  constexpr std::size_t free_on_lane = 2 << 20;  // there are few lanes, and all wait for them
  const bool is_lane = login_.role == Role::lane;
  const bool is_push = is_idle() || requests_.front()->sent == never ||
                       (observer_ != nullptr && observer_->may_be_push(frame.head));
  // Redis 6 puts invalidations inside arrays, where they would be passed on or dropped.
  const bool may_split = !is_lane || frame.head[0] == '$' || node_.version >= 700;
  if (may_split && !is_push) {
    Request& request = *requests_.front();
    if (request.is_worth_room(frame)) {
      if (const auto intake = claim_whole(frame.least_size, memory::Purpose::shared))
        return *intake;
    }
    pieces_ = request.on_large_reply(frame);
  }
  if (is_push && observer_ != nullptr) pieces_ = observer_->on_large_push(frame);

  if (!pieces_) {
    if (frame.is_whole || (is_lane && frame.least_size <= free_on_lane)) return Intake::whole;
    // The length of an array is not known. Those that grow bit by bit could wait for each other.
    const std::size_t size =
        std::max<std::size_t>(frame.least_size, frame.head[0] == '$' ? 0 : 1 << 20);
    if (const auto intake =
            claim_whole(size, is_lane ? memory::Purpose::lane : memory::Purpose::reply))
      return *intake;
    if (is_push || !may_split) {
      close("there is no room for a reply within the memory limit (limits.memory)");
      return Intake::not_now;
    }
    pieces_ = std::make_unique<Pieces>(resp::error(node_.budget()->reply_too_large()));
  }
  are_pieces_a_push_ = is_push;
  piece_scanner_ = {};
  scanner_ = {};
  if (claim_.purpose() != memory::Purpose::relay) claim_.release();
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
