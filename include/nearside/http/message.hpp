// An HTTP request or response, without Beast's types.
#pragma once

#include <map>
#include <string>

namespace nearside::http {

struct Message {
  std::string method = {};  // these two are a request's
  std::string target = {};
  int status = 0;                                   // a response's
  std::map<std::string, std::string> headers = {};  // received ones are in lower case
  std::string body = {};
};

}  // namespace nearside::http
