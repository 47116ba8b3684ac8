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

class Server::Exchange : public std::enable_shared_from_this<Exchange> {
 public:
  Exchange(Server& server, net::Socket socket)
      : server_(server), socket_(std::move(socket)), deadline_(server.loop_, [this] { close(); }) {}

  void start() {
    deadline_.start(exchange_time);
    reader_.read(stream(), [self = shared_from_this()](const ErrorCode& error) {
      if (self->is_open()) self->server_.loop_.handle_event([&] { self->respond(error); });
    });
  }

  void close() {
    deadline_.cancel();
    ErrorCode ignored;
    stream().close(ignored);
  }

 private:
  net::AsioSocket& stream() { return socket_.state()->socket; }
  bool is_open() { return stream().is_open(); }

  void respond(const ErrorCode& error) {
    const Message request = error ? Message() : reader_.take();
    Response response{400, "this is not an HTTP request\n"};
    if (is_too_large(error)) {
      response = {413, "the request is too large\n"};
    } else if (request.method == "GET" || request.method == "HEAD") {
      response = server_.handler_(request, net::peer_address(socket_.descriptor()));
    } else if (!error) {
      response = {405, "only GET and HEAD are served\n"};
    }
    bytes_ = serialize(head_of(response), request.method == "HEAD" ? "" : response.body);
    const Completion on_written = [self = shared_from_this()](ErrorCode failure, std::size_t) {
      if (!failure) self->stream().shutdown(net::AsioSocket::shutdown_send, failure);
      if (!failure) self->drop_input();
    };
    asio::async_write(stream(), asio::buffer(bytes_), on_written);
  }

  // Closing with unread input would reset the connection, and might take the response with it.
  void drop_input() {
    bytes_.resize(4 << 10);
    const Completion on_input = [self = shared_from_this()](const ErrorCode& error, std::size_t) {
      if (!error) self->drop_input();
    };
    stream().async_read_some(asio::buffer(bytes_), on_input);
  }

  Server& server_;
  net::Socket socket_;
  MessageReader<true> reader_{4 << 10};
  std::string bytes_;
  net::Timer deadline_;
};

Server::Server(net::Loop& loop, const config::Address& address, Handler handler)
    : loop_(loop),
      handler_(std::move(handler)),
      listener_(loop, address, "", std::bind_front(&Server::accept, this)) {}

Server::~Server() {
  for (const auto& exchange : exchanges_) {
    if (const auto open = exchange.lock()) open->close();
  }
}

void Server::accept(net::Socket socket) {
  exchanges_.remove_if(std::mem_fn(&std::weak_ptr<Exchange>::expired));
  if (exchanges_.size() >= most_exchanges) {
    exchanges_.front().lock()->close();
    exchanges_.pop_front();
  }
  const auto exchange = std::make_shared<Exchange>(*this, std::move(socket));
  exchanges_.push_back(exchange);
  exchange->start();
}

}  // namespace nearside::http
