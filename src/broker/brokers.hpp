// The three kinds of broker. NATS and Kafka are defined only if they are built in.
#pragma once

#include "nearside/broker/broker.hpp"

namespace nearside::broker {

using Opener = std::unique_ptr<Broker>(net::Loop&, const config::RegionSettings&, Events&);

Opener open_redis;
Opener open_nats;
Opener open_kafka;

}  // namespace nearside::broker
