#include "simulator/line.hpp"

namespace nearside::sim {

std::unique_ptr<Line> Line::dial(const std::string& host, const config::Address& address) {
  const auto own = std::make_shared<Host>(Host{host});
  std::optional<std::unique_ptr<Line>> line;
  Bell answered;
  const auto call = world().network().connect(*own, address, [&](Socket socket, int /*error*/) {
    line = socket ? std::make_unique<Line>(own, std::move(socket)) : nullptr;
    answered.ring();
  });
  answered.wait_until([&] { return line.has_value(); }, now() + std::chrono::seconds(1));
  return line ? std::move(*line) : nullptr;
}

Line::Line(std::shared_ptr<Host> host, Socket socket)
    : host_(std::move(host)), socket_(std::move(socket)) {
  socket_->on_change = [this] { changed_.ring(); };
}

bool Line::write(std::string_view bytes, Time deadline) {
  while (!bytes.empty()) {
    if (!changed_.wait_until([this] { return socket_->is_writable(); }, deadline)) return false;
    const std::size_t sent = socket_->send(bytes);
    if (sent == 0) return false;
    bytes.remove_prefix(sent);
  }
  return true;
}

Line::Read Line::read(std::string& into, Time deadline, std::size_t most) {
  if (!changed_.wait_until([this] { return socket_->is_readable(); }, deadline))
    return Read::timed_out;
  const std::string_view bytes = socket_->unread().substr(0, most);
  if (bytes.empty()) return Read::ended;
  into += bytes;
  socket_->consume(bytes.size());
  return Read::some;
}

Door::Door(const std::string& host)
    : host_(std::make_shared<Host>(Host{host})),
      address_{"127.0.0.1", world().network().free_port()} {
  world().network().listen(*host_, address_, [this](Socket socket) {
    callers_.push_back(std::make_unique<Line>(host_, std::move(socket)));
    called_.ring();
  });
}

Door::~Door() {
  world().network().stop_listening(address_);
}

std::unique_ptr<Line> Door::accept(Time deadline) {
  if (!called_.wait_until([this] { return !callers_.empty(); }, deadline)) return nullptr;
  std::unique_ptr<Line> line = std::move(callers_.front());
  callers_.pop_front();
  return line;
}

}  // namespace nearside::sim
