#include "nearside/http/client.hpp"

#include <absl/strings/escaping.h>
#include <boost/asio/ssl/stream.hpp>

#include "nearside/config/units.hpp"
#include "nearside/net/dialer.hpp"
#include "transfer.hpp"

namespace nearside::http {
namespace {

std::string encode_request(const config::HttpUrl& url, const Message& request) {
  beast::http::request_header<> head;
  head.method_string(request.method);
  head.target(request.target);
  head.set("Host", url.address.is_unix() ? "localhost" : url.address.to_string());
  head.set("User-Agent", "nearside");
  head.set("Connection", "close");
  if (const auto& login = url.credentials) {
    head.set("Authorization",
             "Basic " + absl::Base64Escape(login->user.value_or("") + ':' + login->password));
  }
  for (const auto& [name, value] : request.headers) head.set(name, value);
  if (!request.body.empty()) head.set("Content-Length", std::to_string(request.body.size()));
  return serialize(head, request.body);
}

}  // namespace

// Its operations under way share it, so it can outlive the client. It then does nothing more.
class Client::Call : public std::enable_shared_from_this<Call> {
 public:
  Call(Client& client, const Message& request, Limits limits, Done done)
      : client_(client),
        limits_(limits),
        done_(std::move(done)),
        request_(encode_request(client.url_, request)),
        reader_(limits.body),
        dialer_(client.loop_, std::bind_front(&Call::on_dialed, this)),
        deadline_(client.loop_,
                  [this] { end("no response in " + config::format_duration(limits_.time)); }) {
    deadline_.start(limits.time);
    dialer_.start(client.resolver_, limits.time);
  }

  bool is_over() const { return error_.has_value(); }
  void report() { done_(error_->empty() ? reader_.take() : Message(), *error_); }

  void abandon() {
    error_.emplace();
    dialer_.cancel();
    deadline_.cancel();
    ErrorCode ignored;
    if (socket_) socket_.state()->socket.close(ignored);
  }

 private:
  void on_dialed(net::Socket socket, const std::string& cause) {
    socket_ = std::move(socket);
    if (!socket_) {
      end(cause);
    } else if (client_.tls_) {
      shake_hands();
    } else {
      exchange(socket_.state()->socket);
    }
  }

  void shake_hands() {
    SSL_CTX_up_ref(client_.tls_->native());
    asio::ssl::context context(client_.tls_->native());
    tls_.emplace(socket_.state()->socket, context);
    net::expect_host(tls_->native_handle(), client_.url_.address.host);
    const std::function<void(const ErrorCode&)> on_done = [self = shared_from_this()](auto error) {
      if (self->is_over()) return;
      if (error) {
        self->end("TLS handshake failed: " + self->describe(error) +
                  net::describe_verdict(self->tls_->native_handle()));
      } else {
        self->exchange(*self->tls_);
      }
    };
    tls_->async_handshake(asio::ssl::stream_base::client, on_done);
  }

  // A server may respond and close before it has read the whole request. If the write fails, the
  // read tells what happened.
  template <typename Stream>
  void exchange(Stream& stream) {
    const Completion on_written = [self = shared_from_this(), &stream](auto, std::size_t) {
      self->reader_.read(stream, [self](const ErrorCode& error) { self->on_response(error); });
    };
    asio::async_write(stream, asio::buffer(request_), on_written);
  }

  void on_response(const ErrorCode& error) {
    if (is_over()) return;
    // Many servers end a body that has no length by closing, without TLS's own goodbye.
    if (!error || (error == asio::ssl::error::stream_truncated && reader_.end())) {
      end("");
    } else if (is_too_large(error)) {
      end("the response is larger than " + config::format_size(limits_.body));
    } else {
      end(describe(error));
    }
  }

  static std::string describe(const ErrorCode& error) {
    using Beast = beast::http::error;
    if (error == asio::ssl::error::stream_truncated || error == asio::error::eof ||
        error == Beast::end_of_stream || error == Beast::partial_message) {
      return "connection closed";
    }
    const bool is_beasts = error.category() == make_error_code(Beast::bad_version).category();
    return is_beasts ? "the response is not HTTP" : net::describe_error(error);
  }

  void end(std::string error) {
    abandon();
    error_ = std::move(error);
    client_.loop_.defer(client_.reporter_);
  }

  Client& client_;
  Limits limits_;
  Done done_;
  std::string request_;
  MessageReader<false> reader_;
  std::optional<std::string> error_;  // empty after a response
  net::Socket socket_;
  std::optional<asio::ssl::stream<net::AsioSocket&>> tls_;
  net::Dialer dialer_;
  net::Timer deadline_;
};

Client::Client(net::Loop& loop, config::HttpUrl url, const std::string& ca_file)
    : loop_(loop), url_(std::move(url)), resolver_(loop, url_.address), reporter_([this] {
        std::vector<std::shared_ptr<Call>> over;
        std::ranges::copy_if(calls_, std::back_inserter(over), &Call::is_over);
        calls_.remove_if(std::mem_fn(&Call::is_over));
        for (const auto& call : over) call->report();
      }) {
  if (url_.tls)
    tls_.emplace(net::TlsContext::Side::client, config::TlsSettings{ca_file, "", "", ""}, "loader");
}

Client::~Client() {
  for (const auto& call : calls_) call->abandon();
}

void Client::send(const Message& request, Limits limits, Done done) {
  calls_.push_back(std::make_shared<Call>(*this, request, limits, std::move(done)));
}

}  // namespace nearside::http
