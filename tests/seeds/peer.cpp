#include "seeds/peer.hpp"

namespace nearside::seeds {

bool has_text(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

void Peer::write(std::string_view bytes, Time deadline) {
  if (line_) line_->write(bytes, deadline);
}

std::string Peer::read(Time deadline, std::size_t step, Duration pause) {
  for (resp::ReplyScanner scanner; line_;) {
    const resp::Scan scan = scanner.scan(std::string_view(input_).substr(taken_));
    if (scan == resp::Scan::complete)
      return input_.substr(std::exchange(taken_, taken_ + scanner.size()), scanner.size());
    if (scan == resp::Scan::invalid) {
      close();
      return std::string(not_resp);
    }
    input_.erase(0, std::exchange(taken_, 0));
    if (step != SIZE_MAX) sim::sleep_for(pause);
    const sim::Line::Read read = line_->read(input_, deadline, step);
    if (read == sim::Line::Read::timed_out) return std::string(timed_out);
    if (read == sim::Line::Read::ended) close();
  }
  return std::string(closed);
}

std::string Peer::call(const Strings& command, Duration patience) {
  const Time deadline = sim::now() + patience;
  write(encode(command), deadline);
  std::string reply = read(deadline);
  if (reply == timed_out) close();
  return reply;
}

}  // namespace nearside::seeds
