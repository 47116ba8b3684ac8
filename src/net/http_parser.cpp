#include "nearside/net/http_parser.hpp"

#include <optional>
#include <utility>

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

#include "nearside/base/text.hpp"

namespace nearside::net {
namespace {

namespace http = boost::beast::http;

constexpr std::uint32_t largest_head = 16 << 10;

template <bool IsRequest>
class BeastParser final : public HttpParser {
 public:
  explicit BeastParser(std::size_t largest_body) : largest_body_(largest_body) { restart(); }

  State feed(Buffer& input, bool ended) override {
    boost::beast::error_code error;
    while (!error && !input.empty() && !parser_->is_done()) {
      const bool is_head = !parser_->is_header_done();
      const std::size_t taken =
          parser_->put(boost::asio::buffer(input.view().data(), input.size()), error);
      input.consume(taken);
      head_size_ += is_head ? taken : 0;
      if (head_size_ > largest_head) return State::too_large;
      if constexpr (!IsRequest) {
        if (parser_->is_done() && parser_->get().result_int() < 200) restart();  // an interim one
      }
    }
    if (error == http::error::need_more) {
      if (input.size() > largest_head) return State::too_large;
      error = {};
    }
    if (!error && ended && !parser_->is_done()) {
      if (!parser_->is_header_done()) return State::invalid;
      parser_->put_eof(error);
    }
    if (error == http::error::header_limit || error == http::error::body_limit)
      return State::too_large;
    if (error) return State::invalid;
    return parser_->is_done() ? State::complete : State::incomplete;
  }

  HttpMessage take() override {
    auto& parsed = parser_->get();
    HttpMessage message{.body = std::move(parsed.body())};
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
  std::size_t head_size_ = 0;  // Beast's own limit is for one call
  std::optional<http::parser<IsRequest, http::string_body>> parser_;
};

}  // namespace

std::unique_ptr<HttpParser> HttpParser::make(Of of, std::size_t largest_body) {
  if (of == Of::request) return std::make_unique<BeastParser<true>>(largest_body);
  return std::make_unique<BeastParser<false>>(largest_body);
}

}  // namespace nearside::net
