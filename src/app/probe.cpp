#include <iostream>

#include "nearside/app/serve.hpp"
#include "nearside/config/error.hpp"
#include "nearside/http/client.hpp"

namespace nearside::app {

int probe(const config::Settings& settings) {
  if (!settings.admin.address) throw config::Error("--probe asks the admin port, and admin is off");
  config::Address address = *settings.admin.address;
  if (address.host == "0.0.0.0") address.host = "127.0.0.1";
  if (address.host == "::") address.host = "::1";

  net::Loop loop;
  http::Client client(loop, {.address = address});
  std::string trouble;
  client.send({.method = "GET", .target = "/healthz"}, {std::chrono::seconds(2), 1 << 10},
              [&](const http::Message& response, const std::string& error) {
                trouble = error;
                if (error.empty() && response.status != 200)
                  trouble = "HTTP status " + std::to_string(response.status);
                loop.stop();
              });
  loop.run();
  if (trouble.empty()) return 0;
  std::cerr << "nearside: " << address.to_string() << ": " << trouble << '\n';
  return 1;
}

}  // namespace nearside::app
