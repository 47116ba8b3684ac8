// Against librdkafka's mock cluster, which speaks neither TLS nor SASL.
#include <map>

#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>

#include "support/certificates.hpp"
#include "support/regions.hpp"

namespace nearside::test {
namespace {

class MockKafka {
 public:
  static constexpr int partitions = 2;

  MockKafka() {
    rd_kafka_mock_topic_create(cluster_, topic, partitions, 1);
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

  void publish(const std::string& text, int partition = RD_KAFKA_PARTITION_UA) {
    rd_kafka_producev(client_, RD_KAFKA_VTYPE_TOPIC, topic, RD_KAFKA_VTYPE_PARTITION, partition,
                      RD_KAFKA_VTYPE_VALUE, text.data(), text.size(), RD_KAFKA_VTYPE_END);
    REQUIRE(rd_kafka_flush(client_, 30'000) == RD_KAFKA_RESP_ERR_NO_ERROR);
  }

  void publish_to_each_partition(const std::string& text) {
    for (int partition = 0; partition < partitions; ++partition) publish(text, partition);
  }

  // How many messages the region's consumer group has put behind it.
  std::int64_t committed_by(const std::string& region) const {
    rd_kafka_t* reader = make_client(
        RD_KAFKA_CONSUMER,
        {{"bootstrap.servers", host()}, {"group.id", fmt::format("{}.{}", topic, region)}});
    rd_kafka_topic_partition_list_t* offsets = rd_kafka_topic_partition_list_new(partitions);
    rd_kafka_topic_partition_list_add_range(offsets, topic, 0, partitions - 1);
    rd_kafka_committed(reader, offsets, 30'000);
    std::int64_t sum = 0;
    for (int i = 0; i < partitions; ++i) sum += std::max<std::int64_t>(offsets->elems[i].offset, 0);
    rd_kafka_topic_partition_list_destroy(offsets);
    rd_kafka_destroy(reader);
    return sum;
  }

 private:
  static constexpr const char* topic = "nearside-invalidations";

  static rd_kafka_t* make_client(rd_kafka_type_t type,
                                 const std::map<std::string, std::string>& properties = {}) {
    rd_kafka_conf_t* conf = rd_kafka_conf_new();
    rd_kafka_conf_set_log_cb(conf, nullptr);
    for (const auto& [name, value] : properties)
      rd_kafka_conf_set(conf, name.c_str(), value.c_str(), nullptr, 0);
    return rd_kafka_new(type, conf, nullptr, 0);
  }

  rd_kafka_t* client_ = make_client(RD_KAFKA_PRODUCER);
  rd_kafka_mock_cluster_t* cluster_ = rd_kafka_mock_cluster_new(client_, 1);
};

}  // namespace

TEST_CASE_METHOD(MockKafka, "Kafka carries invalidations between regions") {
  check_carries_invalidations(controls(), Appliers::one_sidecar_but_again_after_a_rebalance);
}

TEST_CASE_METHOD(MockKafka, "a sidecar that joins a region goes on where the region stands") {
  Region us("us", controls().url);
  publish_to_each_partition("not JSON");
  REQUIRE(eventually([&] { return committed_by("us") == partitions; }));

  us.start_sidecar();
  const Nearside& newcomer = us.sidecars.back();
  CHECK(eventually([&] {
    publish_to_each_partition(R"({"v": 1, "kind": "key", "args": ["k"]})");
    return newcomer.stat("region_applied") > 0;
  }));
  CHECK(newcomer.stat("region_malformed") == 0);
  CHECK(us.stat("region_malformed") == partitions);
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
