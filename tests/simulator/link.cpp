#include "simulator/link.hpp"

#include <cerrno>
#include <utility>

namespace nearside::sim {

using namespace std::chrono_literals;

bool has_memory_figures(std::string_view bytes) {
  return bytes.find("used_memory:") != std::string_view::npos ||
         bytes.find(" tot-mem=") != std::string_view::npos;
}

Link::Link(const Party& from, const Party& to, const Weather& its_weather, Random random)
    : weather(its_weather), random_(random) {
  for (const Side side : {caller, callee}) {
    const Party& party = side == caller ? from : to;
    End& end = ends_[side];
    end.link_ = this;
    end.side_ = side;
    end.host_ = party.host;
    end.host_name_ = party.host->name;
    end.address_ = party.address;
    end.limit_buffers(weather.buffer);
  }
}

bool Link::is_open() const {
  return std::ranges::none_of(ends_,
                              [](const End& end) { return end.is_closed_ || end.error_ != 0; });
}

void Link::stall(Side from, Time until) {
  if (is_silent_) return;
  End& end = ends_[from];
  end.stalled_until_ = until;
  world().at(until, [self = shared_from_this(), from] { self->release(from); });
}

void Link::release(Side from) {
  End& end = ends_[from];
  if (now() < end.stalled_until_) return;
  end.stalled_since_ = never;
  for (const auto& arrive : std::exchange(end.held_, {})) arrive();
}

std::string_view Link::on_its_way(Side from) const {
  const End& end = ends_[from];
  return std::string_view(end.sent_).substr(end.arrived_ - end.dropped_);
}

void Link::deliver(Side from, std::size_t count) {
  End& end = ends_[from];
  end.arrived_ += count;
  end.dispatched_ = std::max(end.dispatched_, end.arrived_);
  end.peer().notify();
}

void Link::go_silent() {
  is_silent_ = true;
  for (End& end : ends_) end.stalled_until_ = never;
  world().at(now() + 30s, [self = shared_from_this()] {
    for (End& end : self->ends_) end.fail(ETIMEDOUT);
  });
}

void Link::reset() {
  for (End& end : ends_) end.fail(ECONNRESET);
}

std::string_view Link::End::unread() const {
  const End& from = peer();
  return std::string_view(from.sent_)
      .substr(from.read_, from.arrived_ - from.dropped_ - from.read_);
}

void Link::End::consume(std::size_t count) {
  End& from = peer();
  from.read_ += count;
  if (from.read_ > from.sent_.size() / 2) {
    from.sent_.erase(0, from.read_);
    from.dropped_ += std::exchange(from.read_, 0);
  }
  if (from.dispatched_ < from.dropped_ + from.sent_.size()) from.dispatch();
}

// A byte takes room until it has arrived.
std::size_t Link::End::room() const {
  return send_buffer_ - std::min(send_buffer_, dropped_ + sent_.size() - arrived_);
}

std::size_t Link::End::send(std::string_view bytes) {
  const std::size_t odds = link_->weather.short_writes;
  const std::size_t share = link_->random_.below(1024);
  if (odds > 0 && link_->random_.one_in(odds) && !has_memory_figures(bytes))
    bytes = bytes.substr(0, 1 + bytes.size() * share / 1024);
  return send_all_that_fits(bytes);
}

std::size_t Link::End::send_all_that_fits(std::string_view bytes) {
  if (error_ != 0 || is_finishing_) return 0;
  bytes = bytes.substr(0, room());
  if (bytes.empty()) return 0;
  sent_ += bytes;
  link_->last_used_ = now();
  if (link_->tap) link_->tap(side_, std::span(sent_).last(bytes.size()));
  dispatch();
  return bytes.size();
}

bool Link::End::is_retransmitting() const {
  return stalled_since_ < now() - 600ms;
}

// How many random numbers this takes does not depend on the number of bytes. So a figure in INFO
// that has one digit more does not change the run.
void Link::End::dispatch() {
  const std::size_t end = dropped_ + sent_.size();
  const std::size_t upto = std::min(end, dropped_ + read_ + peer().receive_buffer_);
  const auto arrival_of = [this](std::size_t place) {
    return [this, place] {
      if (peer().is_closed_) return peer().travel({}, [this] { fail(EPIPE); });
      if (peer().error_ != 0 || place <= arrived_ || has_aborted_) return;
      const bool was_full = !is_writable();
      arrived_ = place;
      peer().notify();
      if (was_full) notify();
    };
  };
  if (upto > dispatched_) {
    Random& random = link_->random_;
    Duration gap{};
    if (link_->weather.splits > 0 && random.one_in(link_->weather.splits) &&
        !has_memory_figures(
            std::string_view(sent_).substr(dispatched_ - dropped_, upto - dispatched_))) {
      travel({}, arrival_of(dispatched_ + (upto - dispatched_) * random.below(1024) / 1024));
      gap = random.spread(5us, 2ms);
    }
    travel(gap, arrival_of(dispatched_ = upto));
  }
  if (is_finishing_ && dispatched_ == end && !std::exchange(has_sent_finish_, true)) {
    travel({}, [this] {
      has_finished_ = true;
      peer().notify();
    });
  }
}

void Link::End::travel(Duration later, std::function<void()> arrive) {
  const Weather& weather = link_->weather;
  const Duration jitter(link_->random_.below(1 + static_cast<std::size_t>(weather.jitter.count())));
  const Time sent = host_ != nullptr ? host_->now() : now();
  last_arrival_ = std::max(last_arrival_, sent + weather.latency + jitter) + later;
  world().at(last_arrival_, [this, link = link_->shared_from_this(), arrive = std::move(arrive)] {
    if (now() >= stalled_until_ && held_.empty()) return arrive();
    stalled_since_ = std::min(stalled_since_, now());
    held_.push_back(arrive);
  });
}

void Link::End::end_writing() {
  is_finishing_ = true;
  dispatch();
}

// Linux resets a connection that is closed with input unread.
void Link::End::close() {
  if (is_closed_) return;
  has_aborted_ = aborts_on_close && now() < stalled_until_;
  if (unread().empty() && !aborts_on_close) {
    end_writing();
  } else {
    is_finishing_ = has_sent_finish_ = true;
    travel({}, [this] { peer().fail(ECONNRESET); });
  }
  is_closed_ = true;
  host_ = nullptr;
  on_change = nullptr;
}

void Link::End::notify() const {
  const auto changed = on_change;  // a copy, since it may close this end
  if (changed) changed();
}

// What has arrived can still be read.
void Link::End::fail(int error) {
  if (error_ != 0) return;
  error_ = error;
  notify();
}

}  // namespace nearside::sim
