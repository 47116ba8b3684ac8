// Reads one HTTP/1 message, through Boost.Beast. No I/O.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "nearside/base/buffer.hpp"

namespace nearside::net {

struct HttpMessage {
  std::string method = {};  // these two of a request
  std::string target = {};
  int status = 0;                                   // of a response
  std::map<std::string, std::string> headers = {};  // by lower-case name
  std::string body = {};
};

class HttpParser {
 public:
  enum class Of : std::uint8_t { request, response };
  enum class State : std::uint8_t { incomplete, complete, too_large, invalid };

  static std::unique_ptr<HttpParser> make(Of of, std::size_t largest_body);
  virtual ~HttpParser() = default;

  // Consumes what it can. `ended` says that no more will come. A head may take 16 KiB.
  virtual State feed(Buffer& input, bool ended) = 0;
  virtual HttpMessage take() = 0;
};

}  // namespace nearside::net
