#include "simulator/sidecar.hpp"

#include <csignal>

#include <absl/cleanup/cleanup.h>

#include "nearside/app/flags.hpp"
#include "nearside/config/error.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::sim {

using namespace std::chrono_literals;

Sidecar::Sidecar(const std::string& name, config::Sources sources, net::Disk& disk)
    : kernel_{{name}, disk, *this, world().random().for_part(name + "'s threads")},
      machine_(world().random().for_part(name), kernel_.random.spread(200ns, 4us),
               kernel_.host.busy_until),
      actor_([this, sources = std::move(sources)] { run(sources); }, &machine_) {
  kernel_.after_event = [this] { peak_memory_ = std::max(peak_memory_, resident()); };
}

Sidecar::~Sidecar() {
  signal(SIGKILL);
}

void Sidecar::run(config::Sources sources) {
  const absl::Cleanup leave = [this] { world().network().remove(kernel_.host); };
  try {
    config::Loaded loaded = config::load(sources);
    log::configure(loaded.settings.log_level, loaded.settings.log_format);
    for (const std::string& warning : loaded.warnings) log::warning(warning);
    sources.file_text = loaded.file_text;
    net::Loop loop(std::make_unique<Runtime>(kernel_));
    app::Sidecar sidecar(loop, loaded.settings, sources, app::load_certificates(loaded.settings));
    sidecar_ = &sidecar;
    const absl::Cleanup forget = [this] { sidecar_ = nullptr; };
    sidecar.run();
  } catch (const std::exception& error) {
    machine_.write(fmt::format("nearside: {}\n", error.what()));
    const bool is_of_settings = dynamic_cast<const config::Error*>(&error) != nullptr;
    if (!kernel_.is_dead) exit_code_ = is_of_settings ? app::exit_bad_settings : 1;
  }
}

int Sidecar::wait() {
  return actor_.join(now() + 30s) ? exit_code_ : -1;
}

void Sidecar::crash() {
  if (has_exited() || std::exchange(kernel_.is_dead, true)) return;
  exit_code_ = 128 + SIGKILL;
  world().network().remove(kernel_.host);
  kernel_.bell.ring();
}

void Sidecar::signal(int number) {
  if (number == SIGKILL) {
    crash();
    actor_.cancel();
  } else if (number == SIGSTOP || number == SIGCONT) {
    kernel_.is_frozen = number == SIGSTOP;
    kernel_.bell.ring();
  } else {
    kernel_.post([this, number] {
      if (number == SIGHUP) sidecar_->reload();
      if (number == SIGTERM) sidecar_->begin_shutdown();
      if (number == SIGINT) sidecar_->proxy().loop().stop();
    });
  }
}

std::size_t Sidecar::resident() const {
  constexpr std::size_t program = 10 << 20;
  constexpr std::size_t client = 2 << 10;
  if (sidecar_ == nullptr) return program;
  core::Proxy& proxy = sidecar_->proxy();
  return program + nearside::bytes_in_transit() + Buffer::spare_bytes() +
         proxy.coherence().store().footprint() + client * proxy.clients().size();
}

}  // namespace nearside::sim
