// Reads and writes one HTTP message through Beast, within limits.
#pragma once

#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>

#include "nearside/base/text.hpp"
#include "nearside/http/message.hpp"
#include "nearside/net/stream.hpp"

namespace nearside::http {

namespace beast = boost::beast;

inline constexpr std::uint32_t largest_head = 16 << 10;

enum class Reading : std::uint8_t { goes_on, done, too_large, not_http, cut_short };

template <bool IsRequest>
class MessageReader {
 public:
  explicit MessageReader(std::size_t largest_body) : largest_body_(largest_body) { restart(); }

  // Beast's own limit on a head applies to each read, so a peer could send fields for ever. This
  // limits all that is read.
  Reading read(net::Stream& stream) {
    const auto [bytes, has_ended] = stream.read(input_, std::min<std::size_t>(left(), 64 << 10));
    taken_ += bytes;
    beast::error_code error;
    while (!error && !input_.empty() && !parser_->is_done()) {
      input_.consume(parser_->put(boost::asio::buffer(input_.view().data(), input_.size()), error));
      if constexpr (!IsRequest) {
        if (parser_->is_done() && parser_->get().result_int() < 200) restart();  // an interim one
      }
    }
    using enum beast::http::error;
    if (error == header_limit || error == body_limit) return Reading::too_large;
    if (error && error != need_more) return Reading::not_http;
    if (parser_->is_done()) return Reading::done;
    if (has_ended) return ends_with(stream) ? Reading::done : Reading::cut_short;
    return left() == 0 ? Reading::too_large : Reading::goes_on;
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

  // A chunk of one byte takes six.
  std::size_t left() const {
    const std::size_t allowed =
        parser_->is_header_done() ? 2 * largest_head + 6 * largest_body_ : largest_head;
    return allowed - std::min(allowed, taken_);
  }

  // Many servers end a body that has no length by closing, even without TLS's own goodbye.
  bool ends_with(const net::Stream& stream) {
    beast::error_code error;
    if (parser_->is_header_done() && !stream.has_failed()) parser_->put_eof(error);
    return !error && parser_->is_done();
  }

  std::uint64_t largest_body_;
  std::size_t taken_ = 0;
  Buffer input_;
  std::optional<beast::http::parser<IsRequest, beast::http::string_body>> parser_;
};

// The bytes of a message.
template <typename Head>
std::string serialize(const Head& head, std::string_view body) {
  std::ostringstream text;
  text << head << body;
  return std::move(text).str();
}

}  // namespace nearside::http
