#include "nearside/net/http_client.hpp"

#include <absl/strings/escaping.h>
#include <fmt/format.h>

#include "nearside/config/units.hpp"
#include "nearside/net/dialer.hpp"
#include "nearside/net/stream.hpp"

namespace nearside::net {
namespace {

std::string encode_request(const config::HttpUrl& url, const HttpMessage& request) {
  std::string text = fmt::format(
      "{} {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: nearside\r\nConnection: close\r\n", request.method,
      request.target, url.address.is_unix() ? "localhost" : url.address.to_string());
  if (const auto& login = url.credentials) {
    text += fmt::format("Authorization: Basic {}\r\n",
                        absl::Base64Escape(login->user.value_or("") + ':' + login->password));
  }
  for (const auto& [name, value] : request.headers) text += fmt::format("{}: {}\r\n", name, value);
  if (!request.body.empty()) text += fmt::format("Content-Length: {}\r\n", request.body.size());
  return text + "\r\n" + request.body;
}

}  // namespace

class HttpClient::Call {
 public:
  Call(HttpClient& client, const HttpMessage& request, Limits limits, Done done)
      : client_(client),
        limits_(limits),
        done_(std::move(done)),
        parser_(HttpParser::make(HttpParser::Of::response, limits.body)),
        stream_(
            client.loop_, [this] { on_readable(); }, [this] { stream_.write(output_); }),
        dialer_(client.loop_, std::bind_front(&Call::on_dialed, this)),
        deadline_(client.loop_,
                  [this] { end("no response in " + config::format_duration(limits_.time)); }) {
    output_.append(encode_request(client.url_, request));
    deadline_.start(limits.time);
    dialer_.start(client.resolver_, limits.time);
  }

  bool is_over() const { return error_.has_value(); }
  void report() { done_(error_->empty() ? parser_->take() : HttpMessage(), *error_); }

 private:
  void on_dialed(Descriptor socket, const std::string& cause) {
    if (!socket) {
      end(cause);
      return;
    }
    const auto& tls = client_.tls_;
    stream_.open(std::move(socket),
                 tls ? std::make_unique<TlsSession>(*tls, client_.url_.address.host) : nullptr);
    stream_.write(output_);
  }

  // Only an orderly close can end a body that has no length.
  void on_readable() {
    const bool ended = stream_.read(input_).ended;
    const HttpParser::State state = parser_->feed(input_, ended && stream_.ended_in_order());
    if (state == HttpParser::State::complete) {
      end("");
    } else if (state == HttpParser::State::too_large) {
      end("the response is larger than " + config::format_size(limits_.body));
    } else if (ended) {
      end(stream_.cause());
    } else if (state == HttpParser::State::invalid) {
      end("the response is not HTTP");
    }
  }

  void end(std::string error) {
    error_ = std::move(error);
    dialer_.cancel();
    stream_.close();
    deadline_.cancel();
    client_.loop_.defer(client_.reaper_);
  }

  HttpClient& client_;
  Limits limits_;
  Done done_;
  std::optional<std::string> error_;
  std::unique_ptr<HttpParser> parser_;
  Buffer input_;
  Buffer output_;
  Stream stream_;
  Dialer dialer_;
  Timer deadline_;
};

HttpClient::HttpClient(Loop& loop, config::HttpUrl url, const std::string& ca_file)
    : loop_(loop), url_(std::move(url)), resolver_(loop, url_.address), reaper_([this] {
        std::list<Call> over;
        for (auto call = calls_.begin(); call != calls_.end();) {
          const auto current = call++;
          if (current->is_over()) over.splice(over.end(), calls_, current);
        }
        for (Call& call : over) call.report();
      }) {
  if (url_.tls)
    tls_.emplace(TlsContext::Side::client, config::TlsSettings{ca_file, "", "", ""}, "loader");
}

HttpClient::~HttpClient() = default;

void HttpClient::send(const HttpMessage& request, Limits limits, Done done) {
  calls_.emplace_back(*this, request, limits, std::move(done));
}

}  // namespace nearside::net
