#include "simulator/server.hpp"

#include <sys/socket.h>

#include <csignal>

#include <fmt/format.h>

namespace nearside::sim {
namespace {

config::Address on_loopback(std::int64_t port) {
  return {"127.0.0.1", static_cast<std::uint16_t>(port)};
}

}  // namespace

const std::string& server_version() {
  static const std::string version = [] {
    test::Process server({"redis-server", "--version"});
    server.wait();
    return server.output();
  }();
  return version;
}

Server::Server(const std::string& name, test::Strings command) : host_{name} {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw std::runtime_error("cannot make a socket pair");
  channel_ = net::Descriptor(ends[0]);
  // A child that sends a snapshot would wait for its parent, which waits for the child.
  command.insert(command.end(), {"--repl-diskless-sync", "no", "--jemalloc-bg-thread", "no"});
  // Valkey would receive one on another thread, which has no sockets.
  if (server_version().starts_with("Valkey"))
    command.insert(command.end(), {"--repl-diskless-load", "flush-before-load"});
  const test::Strings environment{
      fmt::format("LD_PRELOAD={}", NEARSIDE_LOCKSTEP), "TZ=UTC",
      fmt::format("LOCKSTEP_TIME={}", now().time_since_epoch().count()),
      fmt::format("LOCKSTEP_UNIX_TIME={}", World::unix_time_at_0.count()),
      fmt::format("LOCKSTEP_SEED={}", world().random().for_part(name).next() >> 2)};
  {
    const net::Descriptor its_end(ends[1]);
    process_ = std::make_unique<test::Process>(command, environment, std::vector{its_end.get()});
  }
  listen_to_it();
}

Server::~Server() {
  end();
}

int Server::wait() {
  return test::eventually([this] { return has_exited_; }) ? process_->wait() : -1;
}

void Server::signal(int number) {
  if (has_exited_) return;
  if (number == SIGSTOP || number == SIGCONT) {
    is_frozen_ = number == SIGSTOP;
    next_turn_.set(is_frozen_ ? never : host_.busy_until);
    return;
  }
  process_->signal(number);
  if (number == SIGKILL) end();
}

void Server::set_pace(Duration pace) {
  turn_.add({Note::pace, 0, pace.count()});
}

void Server::adopt(std::int32_t id, Socket socket, const Note& note) {
  news_.emplace_back(id, note);
  if (socket) {
    socket->on_change = [this, id] {
      changed_.insert(id);
      wake();
    };
    changed_.insert(id);
  }
  connections_[id].socket = std::move(socket);
  wake();
}

void Server::wake() {
  if (takes_input_ && !is_frozen_) next_turn_.set_by(host_.busy_until);
}

void Server::take_turn() {
  if (takes_input_) {
    for (const auto& [id, note] : std::exchange(news_, {})) {
      if (connections_.contains(id)) turn_.add(note);
    }
    for (const std::int32_t id : std::exchange(changed_, {})) {
      if (const auto found = connections_.find(id); found != connections_.end())
        report(id, found->second);
    }
  }
  const auto write = [this](const char* bytes, std::size_t size) {
    return send(channel_.get(), bytes, size, MSG_NOSIGNAL);
  };
  turn_.send(now().time_since_epoch().count(), write) ? listen_to_it() : end();
}

void Server::report(std::int32_t id, Connection& connection) {
  Link::End& socket = *connection.socket;
  if (!socket.unread().empty()) {
    turn_.add_data(id, socket.unread());
    socket.consume(socket.unread().size());
  }
  if (socket.room() > connection.room_given) {
    const std::size_t more = socket.room() - std::exchange(connection.room_given, socket.room());
    turn_.add({Note::room, id, static_cast<std::int64_t>(more)});
  }
  bool& has_told = socket.error() != 0 ? connection.has_told_error : connection.has_told_end;
  if (socket.has_hung_up() && !std::exchange(has_told, true))
    turn_.add({Note::hung_up, id, socket.error()});
}

void Server::listen_to_it() {
  const auto read = [this](char* bytes, std::size_t size) {
    return recv(channel_.get(), bytes, size, 0);
  };
  if (!turn_.receive(read, std::bind_front(&Server::act, this))) return end();
  // It needs no turn of its own to hear of more room, unless it has none.
  const bool has_news = !news_.empty() || std::ranges::any_of(changed_, [this](std::int32_t id) {
    const auto found = connections_.find(id);
    return found != connections_.end() &&
           (found->second.socket->is_readable() ||
            (found->second.room_given == 0 && found->second.socket->room() > 0));
  });
  next_turn_.set(std::max(host_.busy_until, takes_input_ && has_news ? long_ago : deadline_));
}

void Server::act(const Note& note, std::string_view data) {
  Network& network = world().network();
  const std::int32_t id = note.socket;
  switch (note.kind) {
    case Note::time: host_.busy_until = Time(Duration(note.number)); break;
    case Note::data:
      connections_.at(id).socket->send_all_that_fits(data);
      connections_.at(id).room_given -= data.size();
      changed_.insert(id);
      break;
    case Note::listen:
      network.listen(host_, on_loopback(note.number), [this, note](const Socket& socket) {
        const std::int64_t ports = note.number << 16 | std::as_const(*socket).peer().address().port;
        last_id_ += 2;
        adopt(last_id_, socket, {Note::accepted, last_id_, ports});
      });
      break;
    case Note::connect:
      connections_[id].call = network.connect(
          host_, on_loopback(note.number), [this, id](const Socket& socket, int error) {
            adopt(id, socket,
                  socket ? Note{Note::connected, id, socket->address().port}
                         : Note{Note::hung_up, id, error});
          });
      break;
    case Note::end_writing:
      if (const Socket& socket = connections_[id].socket) socket->end_writing();
      break;
    case Note::close:
      if (note.number != 0) network.stop_listening(on_loopback(note.number));
      if (const auto closed = connections_.extract(id); closed && closed.mapped().socket)
        closed.mapped().socket->close();
      break;
    default: takes_input_ = note.kind == Note::await_input; deadline_ = Time(Duration(note.number));
  }
}

void Server::end() {
  if (std::exchange(has_exited_, true)) return;
  next_turn_.set(never);
  takes_input_ = false;
  world().network().remove(host_);
  connections_.clear();
}

}  // namespace nearside::sim
