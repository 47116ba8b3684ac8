#include "nearside/net/http_server.hpp"

#include <fmt/format.h>

#include "nearside/net/stream.hpp"

namespace nearside::net {
namespace {

constexpr std::size_t most_exchanges = 64;
constexpr Duration exchange_time = std::chrono::seconds(5);

std::string_view phrase_for(int status) {
  switch (status) {
    case 200: return "OK";
    case 400: return "Bad Request";
    case 404: return "Not Found";
    case 405: return "Method Not Allowed";
    case 413: return "Content Too Large";
    default: return "Service Unavailable";
  }
}

std::string head_of(const HttpResponse& response) {
  return fmt::format(
      "HTTP/1.1 {} {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n"
      "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"
      "Content-Security-Policy: default-src 'self'; img-src data:; frame-ancestors 'none'\r\n"
      "Connection: close\r\n\r\n",
      response.status, phrase_for(response.status), response.type, response.body.size());
}

}  // namespace

class HttpServer::Exchange {
 public:
  Exchange(HttpServer& server, Descriptor socket)
      : server_(server),
        stream_(
            server.loop_, [this] { on_readable(); }, [this] { write(); }),
        deadline_(server.loop_, [this] { close(); }) {
    stream_.open(std::move(socket), nullptr);
    deadline_.start(exchange_time);
  }

  bool is_over() const { return !stream_.is_open(); }

 private:
  // What follows the request is read and dropped. Closing on it would reset the connection, and
  // might take the response with it.
  void on_readable() {
    has_ended_ = stream_.read(input_, 16 << 10).ended;
    if (has_ended_) stream_.want_read(false);
    if (parser_) {
      const HttpParser::State state = parser_->feed(input_, has_ended_);
      if (state == HttpParser::State::incomplete) return;
      respond(state);
      parser_.reset();
    }
    input_.clear();
    write();
  }

  void respond(HttpParser::State state) {
    HttpResponse response{400, "this is not an HTTP request\n"};
    const HttpMessage request =
        state == HttpParser::State::complete ? parser_->take() : HttpMessage();
    if (state == HttpParser::State::too_large) {
      response = {413, "the request is too large\n"};
    } else if (request.method == "GET" || request.method == "HEAD") {
      response = server_.handler_(request, peer_address(stream_.descriptor()));
    } else if (!request.method.empty()) {
      response = {405, "only GET and HEAD are served\n"};
    }
    output_.append(head_of(response));
    if (request.method != "HEAD") output_.append(response.body);
  }

  void write() {
    if (stream_.write(output_).ended || (output_.empty() && has_ended_)) {
      close();
    } else if (output_.empty()) {
      stream_.end_writing();
    }
  }

  void close() {
    stream_.close();
    server_.loop_.defer(server_.reaper_);
  }

  HttpServer& server_;
  std::unique_ptr<HttpParser> parser_ = HttpParser::make(HttpParser::Of::request, 4 << 10);
  Buffer input_;
  Buffer output_;
  bool has_ended_ = false;
  Stream stream_;
  Timer deadline_;
};

HttpServer::HttpServer(Loop& loop, const config::Address& address, Handler handler)
    : loop_(loop),
      handler_(std::move(handler)),
      reaper_([this] { exchanges_.remove_if(std::mem_fn(&Exchange::is_over)); }),
      listener_(loop, address, "", [this](Descriptor socket) {
        if (exchanges_.size() >= most_exchanges) exchanges_.pop_front();
        exchanges_.emplace_back(*this, std::move(socket));
      }) {}

HttpServer::~HttpServer() = default;

}  // namespace nearside::net
