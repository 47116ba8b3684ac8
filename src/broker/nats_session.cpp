#include "nats_session.hpp"

#include <algorithm>
#include <stdexcept>

#include <openssl/x509.h>

#include "nearside/base/text.hpp"
#include "nearside/broker/broker.hpp"

namespace nearside::broker {
namespace {

using namespace std::chrono_literals;

// The library's text starts with its own source file and line, as in "(conn.c:12): why".
void check(natsStatus status) {
  if (status == NATS_OK) return;
  natsStatus last = NATS_OK;
  const char* detail = nats_GetLastError(&last);
  std::string text = last == status && detail != nullptr ? detail : natsStatus_GetText(status);
  if (const std::size_t end = text.find("): "); text.starts_with('(') && end != std::string::npos)
    text.erase(0, end + 3);
  throw std::runtime_error(printable(text));
}

void set_login(natsOptions* options, const config::RegionSettings& settings) {
  const auto& credentials = settings.broker.credentials;
  if (credentials && credentials->user) {
    check(natsOptions_SetUserInfo(options, credentials->user->c_str(),
                                  credentials->password.c_str()));
  } else if (credentials) {
    check(natsOptions_SetToken(options, credentials->password.c_str()));
  } else if (!settings.nats_credentials.empty()) {
    check(natsOptions_SetUserCredentialsFromFiles(options, settings.nats_credentials.c_str(),
                                                  nullptr));
  }
}

// Unless told to, libnats neither loads the system's CAs nor, in some builds, checks the name.
void set_tls(natsOptions* options, const config::TlsSettings& tls, const std::string& host) {
  check(natsOptions_SetSecure(options, true));
  check(natsOptions_LoadCATrustedCertificates(
      options, tls.ca_file.empty() ? X509_get_default_cert_file() : tls.ca_file.c_str()));
  check(natsOptions_SetExpectedHostname(options, host.c_str()));
  if (!tls.cert_file.empty())
    check(natsOptions_LoadCertificatesChain(options, tls.cert_file.c_str(), tls.key_file.c_str()));
}

}  // namespace

NatsSession::NatsSession(const config::RegionSettings& settings, NatsRefusal& refusal)
    : settings_(settings), refusal_(refusal), timeout_ms_(settings.timeout / 1ms) {
  for (const config::Address& address : settings.broker.addresses) {
    try {
      connect(address);
      break;
    } catch (const std::runtime_error&) {
      if (&address == &settings.broker.addresses.back()) throw;
    }
  }

  jsOptions options;
  jsOptions_Init(&options);
  options.Wait = timeout_ms_;
  options.PublishAsync.ErrHandlerClosure = &refusal;
  options.PublishAsync.ErrHandler = [](jsCtx*, jsPubAckErr* error, void* closure) {
    auto& noted = *static_cast<NatsRefusal*>(closure);
    const std::scoped_lock lock(noted.mutex);
    noted.text = error->ErrText != nullptr ? error->ErrText : natsStatus_GetText(error->Err);
    noted.is_unheard = error->Err == NATS_NO_RESPONDERS;
  };
  jsCtx* jetstream = nullptr;
  check(natsConnection_JetStream(&jetstream, connection_.get(), &options));
  jetstream_.reset(jetstream);
  create_stream();
}

void NatsSession::connect(const config::Address& address) {
  natsOptions* options = nullptr;
  check(natsOptions_Create(&options));
  const Owner<natsOptions> owner(options, natsOptions_Destroy);
  check(natsOptions_SetURL(options, ("nats://" + address.to_string()).c_str()));
  check(natsOptions_SetName(options, "nearside"));
  check(natsOptions_SetAllowReconnect(options, false));
  check(natsOptions_SetTimeout(options, timeout_ms_));
  check(natsOptions_SetWriteDeadline(options, timeout_ms_));
  check(natsOptions_SetPingInterval(options, std::max<std::int64_t>(timeout_ms_, 1000)));
  check(natsOptions_SetSendAsap(options, true));
  // The default handler prints. What it would be told of also makes a call fail.
  check(natsOptions_SetErrorHandler(
      options, [](natsConnection*, natsSubscription*, natsStatus, void*) {}, nullptr));
  set_login(options, settings_);
  if (settings_.broker.tls) set_tls(options, settings_.tls, address.host);

  natsConnection* connection = nullptr;
  check(natsConnection_Connect(&connection, options));
  connection_.reset(connection);
}

// A stream that is there is left as its operator made it.
void NatsSession::create_stream() {
  const char* topic = settings_.topic.c_str();
  jsStreamInfo* info = nullptr;
  natsStatus status = js_GetStreamInfo(&info, jetstream_.get(), topic, nullptr, nullptr);
  jsStreamInfo_Destroy(info);
  if (status == NATS_NO_RESPONDERS) throw std::runtime_error("JetStream is not enabled");
  if (status == NATS_NOT_FOUND) {
    jsStreamConfig stream;
    jsStreamConfig_Init(&stream);
    stream.Name = topic;
    stream.Subjects = &topic;
    stream.SubjectsLen = 1;
    stream.Storage = js_FileStorage;
    stream.MaxAge = Duration(24h).count();
    stream.MaxBytes = 256 << 20;
    status = js_AddStream(nullptr, jetstream_.get(), &stream, nullptr, nullptr);
  }
  check(status);
}

bool NatsSession::is_connected() const {
  return !natsConnection_IsClosed(connection_.get());
}

bool NatsSession::publish(const std::vector<std::string>& messages) {
  jsPubOptions options;
  jsPubOptions_Init(&options);
  options.MaxWait = timeout_ms_;
  for (const std::string& message : messages) {
    check(js_PublishAsync(jetstream_.get(), settings_.topic.c_str(), message.data(),
                          static_cast<int>(message.size()), nullptr));
  }
  check(js_PublishAsyncComplete(jetstream_.get(), &options));
  const std::scoped_lock lock(refusal_.mutex);
  const std::string refusal = std::exchange(refusal_.text, {});
  if (!refusal.empty() && !refusal_.is_unheard) throw std::runtime_error(printable(refusal));
  return refusal.empty();
}

// The library deletes a consumer that it has created when its subscription ends, so it is made
// here.
void NatsSession::join_region() {
  const char* topic = settings_.topic.c_str();
  const std::string name = "nearside-" + settings_.name;
  jsConsumerInfo* info = nullptr;
  natsStatus status =
      js_GetConsumerInfo(&info, jetstream_.get(), topic, name.c_str(), nullptr, nullptr);
  jsConsumerInfo_Destroy(info);
  if (status == NATS_NOT_FOUND) {
    jsConsumerConfig consumer;
    jsConsumerConfig_Init(&consumer);
    consumer.Durable = name.c_str();
    consumer.DeliverPolicy = js_DeliverAll;
    consumer.AckPolicy = js_AckExplicit;
    consumer.AckWait = Duration(10s).count();
    consumer.MaxWaiting = 16'384;  // one pull for each sidecar
    status = js_AddConsumer(nullptr, jetstream_.get(), topic, &consumer, nullptr, nullptr);
  }
  check(status);

  jsSubOptions options;
  jsSubOptions_Init(&options);
  options.Stream = topic;
  options.Consumer = name.c_str();
  natsSubscription* subscription = nullptr;
  check(js_PullSubscribe(&subscription, jetstream_.get(), topic, name.c_str(), nullptr, &options,
                         nullptr));
  subscription_.reset(subscription);
}

// A fetch that waits does so for its whole batch, so it asks only for what is known to be there.
NatsSession::Messages NatsSession::fetch() {
  Messages messages;
  fetch_into(messages, 1, 500);
  jsMsgMetaData* facts = nullptr;
  if (messages.empty() || natsMsg_GetMetaData(&facts, messages[0].get()) != NATS_OK)
    return messages;
  const auto more = std::min<std::uint64_t>(facts->NumPending, largest_batch - 1);
  jsMsgMetaData_Destroy(facts);
  if (more > 0) fetch_into(messages, static_cast<int>(more), 250);
  return messages;
}

void NatsSession::fetch_into(Messages& messages, int count, std::int64_t wait_ms) {
  natsMsgList list{};
  const natsStatus status =
      natsSubscription_Fetch(&list, subscription_.get(), count, wait_ms, nullptr);
  for (int i = 0; i < list.Count; ++i)
    messages.emplace_back(std::exchange(list.Msgs[i], nullptr), natsMsg_Destroy);
  natsMsgList_Destroy(&list);
  if (status != NATS_TIMEOUT && status != NATS_NOT_FOUND) check(status);
}

}  // namespace nearside::broker
