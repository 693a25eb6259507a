package bootstrap

// readSendmail fills in the plan for sendmail.
func (p *Plan) readSendmail(o Options) (err error) {
	if err := o.needDomains("sendmail cannot be asked for its settings"); err != nil {
		return err
	}
	p.takeMachineName()
	// The sendmail command hands its mail to the daemon by SMTP.
	p.addNetworks(loopback()...)
	if !o.saysWhoRelays() {
		p.note(onlyThisMachine)
	}
	p.findAliasFiles("/etc/mail/virtusertable", "/etc/mail/aliases", "/etc/aliases")
	p.Paste = "Paste the lines that were printed into sendmail.mc, ahead of other milters and MAILER. Rebuild sendmail.cf, and restart sendmail."
	p.Wiring, err = contribFile("sendmail/postern.m4")
	return err
}
