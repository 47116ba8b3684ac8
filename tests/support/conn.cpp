#include "support/conn.hpp"

#include <stdexcept>

#include <hiredis/hiredis.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/inline_command.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::test {

namespace {

// hiredis is a parser that we did not write. It must find exactly one reply where our scanner does.
// Debian's version knows only RESP2, and no more than seven levels of arrays.
void check_with_hiredis(const std::string& frame, bool may_be_resp3) {
  const std::string_view marker = "+end of the frame\r\n";
  const std::unique_ptr<redisReader, void (*)(redisReader*)> reader(redisReaderCreate(),
                                                                    redisReaderFree);
  redisReaderFeed(reader.get(), frame.data(), frame.size());
  redisReaderFeed(reader.get(), marker.data(), marker.size());
  const auto next = [&] {
    void* reply = nullptr;
    redisReaderGetReply(reader.get(), &reply);
    return std::unique_ptr<redisReply, void (*)(void*)>(static_cast<redisReply*>(reply),
                                                        freeReplyObject);
  };
  const bool has_reply = next() != nullptr;
  const std::string error = reader->errstr;
  if (error.find("depth") != std::string::npos) return;
  if (may_be_resp3 && error.find("as reply type byte") != std::string::npos) return;
  const auto following = has_reply ? next() : decltype(next())(nullptr, freeReplyObject);
  if (following && following->type == REDIS_REPLY_STATUS && marker.find(following->str) == 1)
    return;
  throw std::runtime_error("hiredis disagrees (" + error + "): " + printable(frame.substr(0, 200)));
}

}  // namespace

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

Conn::Conn(std::unique_ptr<Wire> wire) : wire_(std::move(wire)) {
  if (!wire_) throw std::runtime_error("no connection");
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
  may_be_resp3_ = may_be_resp3_ || bytes.find("HELLO") != std::string::npos ||
                  bytes.find("hello\r\n$1\r\n3") != std::string::npos;
  return wire_ && wire_->write(bytes);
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
      std::string frame = input_.substr(taken_, scanner.size());
      taken_ += frame.size();
      check_with_hiredis(frame, may_be_resp3_);
      return frame;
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

bool Conn::receive() {
  input_.erase(0, std::exchange(taken_, 0));
  return wire_ && wire_->read(input_);
}

}  // namespace nearside::test
