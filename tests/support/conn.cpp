#include "support/conn.hpp"

#include <poll.h>

#include <array>
#include <stdexcept>

#include "nearside/resp/inline_command.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::test {

std::string bulk(const std::string& text) {
  return '$' + std::to_string(text.size()) + "\r\n" + text + "\r\n";
}

std::string integer(long long number) {
  return ':' + std::to_string(number) + "\r\n";
}

std::string array(const Strings& encoded) {
  std::string bytes = '*' + std::to_string(encoded.size()) + "\r\n";
  for (const std::string& element : encoded) bytes += element;
  return bytes;
}

std::string encode(const Strings& command) {
  Strings encoded;
  for (const std::string& arg : command) encoded.push_back(bulk(arg));
  return array(encoded);
}

Strings words(const std::string& line) {
  return resp::split_inline(line).value();
}

std::string repeat(const std::string& text, std::size_t times) {
  std::string all;
  for (std::size_t i = 0; i < times; ++i) all += text;
  return all;
}

long long field(const std::string& text, const std::string& name) {
  for (auto at = text.find(name); at != std::string::npos; at = text.find(name, at + 1)) {
    const bool starts = at == 0 || text[at - 1] == '\n' || text[at - 1] == ' ';
    const char after = text[at + name.size()];
    if (starts && (after == ':' || after == '='))
      return std::stoll(text.substr(at + name.size() + 1));
  }
  return 0;
}

config::Address loopback(int port) {
  return {"127.0.0.1", static_cast<std::uint16_t>(port)};
}

net::Descriptor dial(const config::Address& address) {
  const net::SocketAddress target = net::resolve(address, false).addresses.at(0);
  net::Descriptor result(socket(target.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (connect(result.get(), target.get(), target.size) != 0) return {};
  net::tune_tcp(result.get());
  return result;
}

net::Descriptor listen_on_loopback() {
  const net::SocketAddress any_port = net::resolve(loopback(0), false).addresses.at(0);
  net::Descriptor result(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (bind(result.get(), any_port.get(), any_port.size) != 0 || listen(result.get(), 128) != 0) {
    throw std::runtime_error("cannot listen on loopback");
  }
  return result;
}

Conn::Conn(const config::Address& address) : Conn(dial(address)) {}

Conn::Conn(net::Descriptor socket) : socket_(std::move(socket)) {
  if (!socket_) throw std::runtime_error("no connection");
  const timeval patience{30, 0};
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
}

std::string Conn::call(const Strings& command) {
  write(encode(command));
  return read();
}

long long Conn::number(const std::string& line) {
  const std::string reply = (*this)(line);
  if (const auto value = resp::integer_of(reply)) return *value;
  throw std::runtime_error(line + " gave " + reply);
}

std::string Conn::text(const std::string& line) {
  return std::string(resp::text_of((*this)(line)));
}

void Conn::send(const Strings& lines) {
  std::string bytes;
  for (const std::string& line : lines) bytes += encode(words(line));
  write(bytes);
}

bool Conn::write(const std::string& bytes) {
  for (std::size_t at = 0; at < bytes.size();) {
    const ssize_t sent = ::send(socket_.get(), &bytes[at], bytes.size() - at, MSG_NOSIGNAL);
    if (sent <= 0) return false;
    at += static_cast<std::size_t>(sent);
  }
  return true;
}

Strings Conn::pipeline(const Strings& lines) {
  send(lines);
  return read(lines.size());
}

std::string Conn::read() {
  for (resp::ReplyScanner scanner;;) {
    const resp::Scan scan = scanner.scan(std::string_view(input_).substr(taken_));
    if (scan == resp::Scan::invalid)
      throw std::runtime_error("not RESP: " + input_.substr(taken_, 200));
    if (scan == resp::Scan::complete) {
      taken_ += scanner.size();
      return input_.substr(taken_ - scanner.size(), scanner.size());
    }
    if (!receive()) return closed;
  }
}

Strings Conn::read(std::size_t frames) {
  Strings all(frames);
  for (std::string& frame : all) frame = read();
  return all;
}

std::string Conn::read_to_end() {
  while (receive()) {
  }
  return std::exchange(input_, {});
}

bool Conn::has_input() {
  pollfd wanted{socket_.get(), POLLIN, 0};
  return taken_ < input_.size() || poll(&wanted, 1, 0) == 1;
}

void Conn::half_close() {
  shutdown(socket_.get(), SHUT_WR);
}

bool Conn::receive() {
  input_.erase(0, std::exchange(taken_, 0));
  std::array<char, 64 << 10> chunk;
  const ssize_t size = recv(socket_.get(), chunk.data(), chunk.size(), 0);
  if (size < 0 && errno == EAGAIN) throw std::runtime_error("no reply in 30 seconds");
  if (size > 0) input_.append(chunk.data(), static_cast<std::size_t>(size));
  return size > 0;
}

}  // namespace nearside::test
