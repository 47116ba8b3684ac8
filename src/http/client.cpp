#include "nearside/http/client.hpp"

#include <absl/strings/escaping.h>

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

class Client::Call {
 public:
  Call(Client& client, const Message& request, Limits limits, Done done)
      : client_(client),
        limits_(limits),
        done_(std::move(done)),
        reader_(limits.body),
        stream_([this] { on_readable(); }, [this] { stream_.write(request_); }),
        dialer_(client.loop_, std::bind_front(&Call::on_dialed, this)),
        deadline_(client.loop_,
                  [this] { end("no response in " + config::format_duration(limits_.time)); }) {
    request_.append(encode_request(client.url_, request));
    deadline_.start(limits.time);
    dialer_.start(client.resolver_, limits.time);
  }

  bool is_over() const { return error_.has_value(); }
  void report() { done_(error_->empty() ? reader_.take() : Message(), *error_); }

 private:
  // A server may respond and close before it has read the whole request. If the write fails, the
  // read tells what happened.
  void on_dialed(net::Socket socket, const std::string& cause) {
    if (!socket) return end(cause);
    stream_.open(std::move(socket), client_.tls_ ? std::make_unique<net::TlsSession>(
                                                       *client_.tls_, client_.url_.address.host)
                                                 : nullptr);
    stream_.write(request_);
  }

  void on_readable() {
    switch (reader_.read(stream_)) {
      case Reading::goes_on: return;
      case Reading::done: return end("");
      case Reading::too_large:
        return end("the response is larger than " + config::format_size(limits_.body));
      case Reading::not_http: return end("the response is not HTTP");
      case Reading::cut_short: return end(stream_.cause());
    }
  }

  void end(std::string error) {
    dialer_.cancel();
    deadline_.cancel();
    stream_.close();
    error_ = std::move(error);
    client_.loop_.defer(client_.reporter_);
  }

  Client& client_;
  Limits limits_;
  Done done_;
  Buffer request_;
  MessageReader<false> reader_;
  std::optional<std::string> error_;  // empty after a response
  net::Stream stream_;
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

Client::~Client() = default;

void Client::send(const Message& request, Limits limits, Done done) {
  calls_.push_back(std::make_shared<Call>(*this, request, limits, std::move(done)));
}

}  // namespace nearside::http
