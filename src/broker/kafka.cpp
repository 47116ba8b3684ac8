// Kafka: a region's sidecars form one consumer group, and a message's offset is stored for commit
// only when it has been applied.
#include <map>
#include <thread>

#include <fmt/format.h>
#include <librdkafka/rdkafka.h>

#include "brokers.hpp"
#include "courier.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"

namespace nearside::broker {
namespace {

using namespace std::chrono_literals;
using Properties = std::map<std::string, std::string>;
using Handle = std::unique_ptr<rd_kafka_t, void (*)(rd_kafka_t*)>;
using KafkaMessage = std::unique_ptr<rd_kafka_message_t, void (*)(rd_kafka_message_t*)>;

Properties shared_properties(const config::RegionSettings& settings) {
  const config::BrokerUrl& url = settings.broker;
  Properties properties{{"client.id", "nearside"},
                        {"allow.auto.create.topics", "true"},
                        {"reconnect.backoff.max.ms", "1000"},
                        {"socket.keepalive.enable", "true"},
                        {"socket.nagle.disable", "true"},
                        {"socket.timeout.ms", "10000"},
                        {"topic.metadata.refresh.interval.ms", "10000"},
                        {"security.protocol", fmt::format("{}{}", url.credentials ? "sasl_" : "",
                                                          url.tls ? "ssl" : "plaintext")}};
  for (const config::Address& address : url.addresses)
    properties["bootstrap.servers"] += address.to_string() + ',';
  if (url.credentials) {
    constexpr int first_with_kafka_4_scram = 0x020601ff;
    if (settings.kafka_mechanism.starts_with("SCRAM") &&
        rd_kafka_version() < first_with_kafka_4_scram)
      log::warning(
          fmt::format("librdkafka {} cannot log in to Kafka 4 with SCRAM; that needs 2.6.1",
                      rd_kafka_version_str()));
    properties.insert({{"sasl.mechanisms", settings.kafka_mechanism},
                       {"sasl.username", *url.credentials->user},
                       {"sasl.password", url.credentials->password}});
  }
  if (url.tls) properties["ssl.endpoint.identification.algorithm"] = "https";
  if (!settings.tls.ca_file.empty()) properties["ssl.ca.location"] = settings.tls.ca_file;
  if (!settings.tls.cert_file.empty()) {
    properties.insert({{"ssl.certificate.location", settings.tls.cert_file},
                       {"ssl.key.location", settings.tls.key_file}});
  }
  return properties;
}

Properties producer_properties(const config::RegionSettings& settings) {
  return {{"acks", "all"},
          {"linger.ms", "0"},
          {"message.timeout.ms", std::to_string(settings.timeout / 1ms)},
          {"queue.buffering.max.kbytes", "16384"}};
}

Properties consumer_properties(const config::RegionSettings& settings) {
  return {{"group.id", fmt::format("{}.{}", settings.topic, settings.name)},
          {"auto.offset.reset", "earliest"},
          {"enable.auto.offset.store", "false"},
          {"auto.commit.interval.ms", "1000"},
          {"session.timeout.ms", "6000"},
          {"heartbeat.interval.ms", "1000"},
          {"max.poll.interval.ms", "600000"},
          {"queued.max.messages.kbytes", "4096"},
          {"queued.min.messages", "10000"}};
}

class KafkaBroker final : public Broker {
 public:
  KafkaBroker(net::Loop& loop, const config::RegionSettings& settings, Events& events)
      : settings_(settings),
        courier_(loop, events),
        producer_(make(RD_KAFKA_PRODUCER, producer_properties(settings))),
        consumer_(make(RD_KAFKA_CONSUMER, consumer_properties(settings))),
        reporter_([this] {
          while (courier_.is_running()) rd_kafka_poll(producer_.get(), 250);
        }),
        receiver_([this] { receive(); }) {}

  // The last poll reports what was purged, which frees the callers.
  ~KafkaBroker() override {
    courier_.stop();
    reporter_.join();
    receiver_.join();
    rd_kafka_purge(producer_.get(), RD_KAFKA_PURGE_F_QUEUE | RD_KAFKA_PURGE_F_INFLIGHT);
    rd_kafka_poll(producer_.get(), 0);
  }

  void publish(std::string message, Done done) override {
    auto* caller = new Done(std::move(done));  // on_delivery() deletes it
    const rd_kafka_resp_err_t error = rd_kafka_producev(
        producer_.get(), RD_KAFKA_VTYPE_TOPIC, settings_.topic.c_str(), RD_KAFKA_VTYPE_MSGFLAGS,
        RD_KAFKA_MSG_F_COPY, RD_KAFKA_VTYPE_VALUE, message.data(), message.size(),
        RD_KAFKA_VTYPE_OPAQUE, caller, RD_KAFKA_VTYPE_END);
    if (error != RD_KAFKA_RESP_ERR_NO_ERROR) on_delivery(caller, error);
  }

 private:
  Handle make(rd_kafka_type_t type, Properties properties) {
    std::unique_ptr<rd_kafka_conf_t, void (*)(rd_kafka_conf_t*)> conf(rd_kafka_conf_new(),
                                                                      rd_kafka_conf_destroy);
    std::array<char, 512> why{};
    const auto failure = [&] { return config::Error("regions.broker: " + printable(why.data())); };
    properties.merge(shared_properties(settings_));
    for (const auto& [name, value] : properties) {
      if (rd_kafka_conf_set(conf.get(), name.c_str(), value.c_str(), why.data(), why.size()) !=
          RD_KAFKA_CONF_OK) {
        throw failure();
      }
    }
    rd_kafka_conf_set_opaque(conf.get(), this);
    rd_kafka_conf_set_log_cb(conf.get(), [](const rd_kafka_t*, int, const char*, const char* text) {
      log::debug("Kafka: " + printable(text));
    });
    rd_kafka_conf_set_error_cb(conf.get(), [](rd_kafka_t*, int code, const char* text, void* self) {
      if (code != RD_KAFKA_RESP_ERR__ALL_BROKERS_DOWN)
        static_cast<KafkaBroker*>(self)->note_error(text);
    });
    if (type == RD_KAFKA_PRODUCER) {
      rd_kafka_conf_set_dr_msg_cb(conf.get(), [](rd_kafka_t*, const rd_kafka_message_t* sent,
                                                 void* self) {
        static_cast<KafkaBroker*>(self)->on_delivery(static_cast<Done*>(sent->_private), sent->err);
      });
    }

    rd_kafka_conf_t* given = conf.release();  // a handle takes it over
    rd_kafka_t* handle = rd_kafka_new(type, given, why.data(), why.size());
    if (handle == nullptr) {
      conf.reset(given);
      throw failure();
    }
    return {handle, [](rd_kafka_t* own) {
              rd_kafka_destroy_flags(own, RD_KAFKA_DESTROY_F_NO_CONSUMER_CLOSE);
            }};
  }

  void on_delivery(Done* caller, rd_kafka_resp_err_t error) {
    const std::unique_ptr<Done> done(caller);
    courier_.report_publish(std::move(*done),
                            error == RD_KAFKA_RESP_ERR_NO_ERROR ? "" : describe(error));
  }

  // A call's own error is mostly "timed out". The cause came earlier, to a callback.
  void note_error(std::string_view text) {
    const std::scoped_lock lock(mutex_);
    last_error_ = printable(text.substr(0, text.find(" (after ")));
  }

  std::string describe(rd_kafka_resp_err_t error) {
    const std::scoped_lock lock(mutex_);
    return rd_kafka_err2str(error) + (last_error_.empty() ? "" : " (" + last_error_ + ')');
  }

  void receive() {
    rd_kafka_poll_set_consumer(consumer_.get());
    rd_kafka_topic_partition_list_t* topics = rd_kafka_topic_partition_list_new(1);
    rd_kafka_topic_partition_list_add(topics, settings_.topic.c_str(), RD_KAFKA_PARTITION_UA);
    rd_kafka_subscribe(consumer_.get(), topics);
    rd_kafka_topic_partition_list_destroy(topics);

    for (Time next_check = long_ago; courier_.is_running();) {
      apply(fetch());
      if (read_clock() < next_check) continue;
      check_state();
      next_check = read_clock() + 2s;
    }

    // Leaving the group commits, and hands the partitions over at once. It must not hold up an
    // exit.
    rd_kafka_queue_t* queue = rd_kafka_queue_get_consumer(consumer_.get());
    rd_kafka_error_destroy(rd_kafka_consumer_close_queue(consumer_.get(), queue));
    const Time deadline = read_clock() + 1s;
    while (rd_kafka_consumer_closed(consumer_.get()) == 0 && read_clock() < deadline) poll(20);
    rd_kafka_queue_destroy(queue);
  }

  KafkaMessage poll(int wait_ms) {
    return {rd_kafka_consumer_poll(consumer_.get(), wait_ms), rd_kafka_message_destroy};
  }

  std::vector<KafkaMessage> fetch() {
    std::vector<KafkaMessage> messages;
    while (messages.size() < largest_batch) {
      KafkaMessage message = poll(messages.empty() ? 250 : 0);
      if (!message) break;
      if (message->err == RD_KAFKA_RESP_ERR_NO_ERROR) {
        messages.push_back(std::move(message));
      } else {
        poll_error_ = message->err;
        note_error(rd_kafka_message_errstr(message.get()));
      }
    }
    return messages;
  }

  void apply(const std::vector<KafkaMessage>& messages) {
    std::vector<std::string> texts;
    for (const KafkaMessage& message : messages) {
      if (message->payload != nullptr)  // a change feed's tombstone has none
        texts.emplace_back(static_cast<const char*>(message->payload), message->len);
    }
    if (!texts.empty() && !courier_.deliver(std::move(texts), [] {})) return;
    for (const KafkaMessage& message : messages)
      rd_kafka_offset_store(message->rkt, message->partition, message->offset);
  }

  // Messages can come in if a broker knows the topic, and no poll has failed since the last look.
  void check_state() {
    const std::unique_ptr<rd_kafka_topic_t, void (*)(rd_kafka_topic_t*)> topic(
        rd_kafka_topic_new(consumer_.get(), settings_.topic.c_str(), nullptr),
        rd_kafka_topic_destroy);
    const struct rd_kafka_metadata* facts = nullptr;
    rd_kafka_resp_err_t error = rd_kafka_metadata(consumer_.get(), 0, topic.get(), &facts, 1000);
    if (error == RD_KAFKA_RESP_ERR_NO_ERROR) {
      error = facts->topic_cnt > 0 ? facts->topics[0].err : RD_KAFKA_RESP_ERR__UNKNOWN_TOPIC;
      rd_kafka_metadata_destroy(facts);
    }
    if (error == RD_KAFKA_RESP_ERR_NO_ERROR) error = poll_error_;
    poll_error_ = RD_KAFKA_RESP_ERR_NO_ERROR;
    if (error == RD_KAFKA_RESP_ERR_NO_ERROR) note_error("");
    courier_.report_state(error == RD_KAFKA_RESP_ERR_NO_ERROR ? "" : describe(error));
  }

  const config::RegionSettings settings_;  // a copy, since a reload replaces the original
  Courier courier_;
  std::mutex mutex_;
  std::string last_error_;
  rd_kafka_resp_err_t poll_error_ = RD_KAFKA_RESP_ERR_NO_ERROR;
  Handle producer_;
  Handle consumer_;
  std::thread reporter_;
  std::thread receiver_;
};

}  // namespace

std::unique_ptr<Broker> open_kafka(net::Loop& loop, const config::RegionSettings& settings,
                                   Events& events) {
  return std::make_unique<KafkaBroker>(loop, settings, events);
}

}  // namespace nearside::broker
