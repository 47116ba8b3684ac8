// The files of the status page. The build makes their definitions from src/telemetry/page/.
#pragma once

#include <string_view>

namespace nearside::telemetry {

extern const std::string_view page_html;
extern const std::string_view page_css;
extern const std::string_view page_js;

}  // namespace nearside::telemetry
