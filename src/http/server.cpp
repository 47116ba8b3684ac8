#include "nearside/http/server.hpp"

#include "transfer.hpp"

namespace nearside::http {
namespace {

constexpr std::size_t most_exchanges = 64;
constexpr Duration exchange_time = std::chrono::seconds(5);

beast::http::response_header<> head_of(const Response& response) {
  beast::http::response_header<> head;
  head.result(static_cast<unsigned>(response.status));
  head.set("Content-Type", std::string(response.type));
  head.set("Content-Length", std::to_string(response.body.size()));
  head.set("Allow", "GET, HEAD");
  head.set("Cache-Control", "no-store");
  head.set("X-Content-Type-Options", "nosniff");
  head.set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'");
  head.set("Connection", "close");
  return head;
}

}  // namespace

class Server::Exchange {
 public:
  Exchange(Server& server, net::Socket socket)
      : server_(server),
        stream_([this] { on_readable(); }, [this] { send(); }),
        deadline_(server.loop_, [this] { close(); }) {
    stream_.open(std::move(socket), nullptr);
    deadline_.start(exchange_time);
  }

  bool is_over() const { return !stream_.is_open(); }

 private:
  // Closing with unread input would reset the connection, and might take the response with it.
  void on_readable() {
    if (has_responded_) {
      Buffer dropped;
      if (stream_.read(dropped, 4 << 10).ended) close();
    } else if (const Reading reading = reader_.read(stream_); reading != Reading::goes_on) {
      respond(reading);
    }
  }

  void respond(Reading reading) {
    const Message request = reading == Reading::done ? reader_.take() : Message();
    Response response{400, "this is not an HTTP request\n"};
    if (reading == Reading::too_large) {
      response = {413, "the request is too large\n"};
    } else if (request.method == "GET" || request.method == "HEAD") {
      response = server_.handler_(request, stream_.peer_address());
    } else if (reading == Reading::done) {
      response = {405, "only GET and HEAD are served\n"};
    }
    has_responded_ = true;
    stream_.want_read(false);
    unsent_.append(serialize(head_of(response), request.method == "HEAD" ? "" : response.body));
    send();
  }

  void send() {
    if (stream_.write(unsent_).ended) return close();
    if (!unsent_.empty()) return;
    stream_.end_writing();
    stream_.want_read(true);
  }

  void close() {
    deadline_.cancel();
    stream_.close();
    server_.loop_.defer(server_.reaper_);
  }

  Server& server_;
  net::Stream stream_;
  MessageReader<true> reader_{4 << 10};
  bool has_responded_ = false;
  Buffer unsent_;
  net::Timer deadline_;
};

Server::Server(net::Loop& loop, const config::Address& address, Handler handler)
    : loop_(loop),
      handler_(std::move(handler)),
      reaper_([this] { exchanges_.remove_if(std::mem_fn(&Exchange::is_over)); }),
      listener_(loop.runtime().listen(address, "", std::bind_front(&Server::accept, this))) {}

Server::~Server() = default;

void Server::accept(net::Socket socket) {
  reaper_.run();
  if (exchanges_.size() >= most_exchanges) exchanges_.pop_front();
  exchanges_.push_back(std::make_unique<Exchange>(*this, std::move(socket)));
}

}  // namespace nearside::http
