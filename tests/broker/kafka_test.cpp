// Against librdkafka's mock cluster, which speaks neither TLS nor SASL.
#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>

#include "support/certificates.hpp"
#include "support/regions.hpp"

namespace nearside::test {
namespace {

class MockKafka {
 public:
  MockKafka() {
    rd_kafka_mock_topic_create(cluster_, topic, 2, 1);
    rd_kafka_brokers_add(client_, host().c_str());
  }
  MockKafka(const MockKafka&) = delete;
  MockKafka& operator=(const MockKafka&) = delete;
  ~MockKafka() {
    rd_kafka_mock_cluster_destroy(cluster_);
    rd_kafka_destroy(client_);
  }

  std::string host() const { return rd_kafka_mock_cluster_bootstraps(cluster_); }

  BrokerControls controls() {
    return {"kafka://" + host(), [this](const std::string& text) { publish(text); },
            [this] { rd_kafka_mock_broker_set_down(cluster_, 1); },
            [this] { rd_kafka_mock_broker_set_up(cluster_, 1); }};
  }

 private:
  static constexpr const char* topic = "nearside-invalidations";

  static rd_kafka_t* make_client() {
    rd_kafka_conf_t* conf = rd_kafka_conf_new();
    rd_kafka_conf_set_log_cb(conf, nullptr);
    return rd_kafka_new(RD_KAFKA_PRODUCER, conf, nullptr, 0);
  }

  void publish(const std::string& text) {
    rd_kafka_producev(client_, RD_KAFKA_VTYPE_TOPIC, topic, RD_KAFKA_VTYPE_VALUE, text.data(),
                      text.size(), RD_KAFKA_VTYPE_END);
    REQUIRE(rd_kafka_flush(client_, 30'000) == RD_KAFKA_RESP_ERR_NO_ERROR);
  }

  rd_kafka_t* client_ = make_client();
  rd_kafka_mock_cluster_t* cluster_ = rd_kafka_mock_cluster_new(client_, 1);
};

}  // namespace

TEST_CASE_METHOD(MockKafka, "Kafka carries invalidations between regions") {
  check_carries_invalidations(controls(), true);
}

TEST_CASE_METHOD(MockKafka, "while Kafka is down, callers are told") {
  check_outage(controls());
}

TEST_CASE_METHOD(MockKafka, "a region catches up from Kafka") {
  check_catches_up(controls());
}

TEST_CASE_METHOD(MockKafka, "a login for Kafka is tried with its mechanism") {
  CHECK_THAT(
      try_broker("kafka://relay:s3cret@" + host(), {"regions.kafka.mechanism=scram-sha-512"}),
      Contains("SASL") && Contains("SCRAM-SHA-512"));
}

TEST_CASE_METHOD(MockKafka, "a librdkafka whose SCRAM fails on Kafka 4 is warned of") {
  const Region region("eu", "kafka://relay:s3cret@" + host(),
                      {"regions.kafka.mechanism=scram-sha-512"});
  const bool is_old = rd_kafka_version() < 0x020601ff;
  CHECK(eventually([&] {
    return (count_of(region.sidecars.front().log(), "cannot log in to Kafka 4") > 0) == is_old;
  }));
}

// Any TLS server will do to show that the handshake is made, and checked.
TEST_CASE_METHOD(SecureRedis, "Kafka's certificate is verified") {
  const auto reply = [&](const std::string& host, const std::string& ca) {
    return try_broker(fmt::format("kafka+tls://{}:{}", host, tls_port),
                      files.settings("regions.tls", ca, true));
  };
  CHECK_THAT(reply("localhost", "other"), Contains("certificate verify failed"));
  CHECK_THAT(reply("127.0.0.1", "ca"), Contains("certificate verify failed"));
  CHECK_THAT(reply("localhost", "ca"), Contains("not passed on") && !Contains("SSL"));
}

}  // namespace nearside::test
