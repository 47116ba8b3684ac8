// Answers a read of keys that the bloom filter knows not to exist.
#pragma once

#include "routing.hpp"

namespace nearside::proxy {

// False, having done nothing, unless all the keys are absent and the reply is certain.
bool serve_absent(Client& client, const Way& way, const command::Call& call);

}  // namespace nearside::proxy
