apiVersion: v2
name: unilrc
description: Erasure-coded persistent volumes that survive the loss of a zone
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.30.0-0'
annotations:
  licenses: Apache-2.0
