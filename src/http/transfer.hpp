// Reads and writes one HTTP message through Beast, within limits.
#pragma once

#include <boost/asio/write.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>

#include "nearside/base/text.hpp"
#include "nearside/http/message.hpp"
#include "nearside/net/asio.hpp"

namespace nearside::http {

namespace asio = boost::asio;
namespace beast = boost::beast;
using net::ErrorCode;
using Completion = std::function<void(const ErrorCode& error, std::size_t bytes)>;

inline constexpr std::uint32_t largest_head = 16 << 10;

// Beast's own limit on a head applies to each read, so a peer could send fields for ever. This
// buffer limits all that is read.
class LimitedBuffer : public beast::flat_buffer {
 public:
  void allow(std::size_t bytes) { allowed_ = bytes; }

  mutable_buffers_type prepare(std::size_t bytes) {
    if (taken_ >= allowed_) throw std::length_error("the message is too large");
    return beast::flat_buffer::prepare(std::min(bytes, allowed_ - taken_));
  }
  void commit(std::size_t bytes) {
    taken_ += bytes;
    beast::flat_buffer::commit(bytes);
  }

 private:
  std::size_t allowed_ = largest_head;
  std::size_t taken_ = 0;
};

template <bool IsRequest>
class MessageReader {
 public:
  explicit MessageReader(std::size_t largest_body) : largest_body_(largest_body) { restart(); }

  // The reader and the stream must last until `done` is called.
  template <typename Stream>
  void read(Stream& stream, std::function<void(const ErrorCode&)> done) {
    const Completion on_part = [this, &stream, done = std::move(done)](const ErrorCode& error,
                                                                       std::size_t /*bytes*/) {
      if constexpr (!IsRequest) {
        if (parser_->is_done() && parser_->get().result_int() < 200) restart();  // an interim one
      }
      if (error || parser_->is_done()) {
        done(error);
        return;
      }
      // A chunk of one byte takes six.
      if (parser_->is_header_done()) buffer_.allow(2 * largest_head + 6 * largest_body_);
      read(stream, done);
    };
    beast::http::async_read_some(stream, buffer_, *parser_, on_part);
  }

  // The input has ended. False unless that completes the message.
  bool end() {
    ErrorCode error;
    if (parser_->is_header_done()) parser_->put_eof(error);
    return !error && parser_->is_done();
  }

  Message take() {
    auto& parsed = parser_->get();
    Message message{.body = std::move(parsed.body())};
    if constexpr (IsRequest) {
      message.method = std::string(parsed.method_string());
      message.target = std::string(parsed.target());
    } else {
      message.status = static_cast<int>(parsed.result_int());
    }
    for (const auto& field : parsed)
      message.headers[to_lower(std::string(field.name_string()))] = std::string(field.value());
    return message;
  }

 private:
  void restart() {
    parser_.emplace();
    parser_->header_limit(largest_head);
    parser_->body_limit(largest_body_);
  }

  std::uint64_t largest_body_;
  LimitedBuffer buffer_;
  std::optional<beast::http::parser<IsRequest, beast::http::string_body>> parser_;
};

inline bool is_too_large(const ErrorCode& error) {
  using enum beast::http::error;
  return error == header_limit || error == body_limit || error == buffer_overflow;
}

// The bytes of a message.
template <typename Head>
std::string serialize(const Head& head, std::string_view body) {
  std::ostringstream text;
  text << head << body;
  return std::move(text).str();
}

}  // namespace nearside::http
