// Answers a read of keys that the bloom filter knows not to exist.
#pragma once

#include "routing.hpp"

namespace nearside::proxy {

// False, having done nothing, unless all the keys are absent and the reply is certain.
bool serve_absent(Client& client, const Way& way, const command::Call& call);

// The request's key, if Redis's reply shows that it does not exist.
std::optional<std::string_view> key_shown_absent(std::string_view request, std::string_view reply);

}  // namespace nearside::proxy
